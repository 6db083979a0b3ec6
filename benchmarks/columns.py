"""What a text column of thousands of values, or a date, does to the width when it is noise, and
when it matters.

python -m benchmarks.columns
"""

import argparse

import numpy as np
import polars as pl
import torch

from benchmarks import runs
from cirlight import CIRRegressor, TabularDataModule

ROWS, HELD_OUT, VALUES = 30_000, 7500, 3000


def table(kind: str, matters: bool, seed: int) -> pl.DataFrame:
    random = np.random.RandomState(seed)
    x = random.normal(size=(ROWS, 4))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.5 * random.normal(size=ROWS)
    if kind == "text":
        codes = random.randint(VALUES, size=ROWS)
        column, effect = (
            pl.Series([f"shop {code}" for code in codes]),
            random.normal(size=VALUES)[codes],
        )
    else:
        days = random.randint(18_000, 20_000, size=ROWS)
        column, effect = pl.Series(days).cast(pl.Date), np.sin(days / 58.13) + (days % 7 < 2)
    return pl.DataFrame(x, list("abcd")).with_columns(extra=column, y=y + matters * effect)


def width(frame: pl.DataFrame, seed: int) -> float:
    model = CIRRegressor()
    data = TabularDataModule(frame, "y", seed=seed, calibration_size=HELD_OUT, test_size=HELD_OUT)
    runs.fit(model, data, seed)
    return float(model.predict_interval(data.test_dataloader().x).diff().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    runs.hush()
    torch.set_num_threads(1)
    rows = []
    for kind in ("text", "date"):
        for matters in (False, True):
            frame = table(kind, matters, seed)
            without, with_it = width(frame.drop("extra"), seed), width(frame, seed)
            rows.append(
                [kind, "matters" if matters else "noise", f"{without:.2f}", f"{with_it:.2f}"]
            )
    print(runs.markdown(["Column", "", "Width without it", "Width with it"], rows))


if __name__ == "__main__":
    main()
