"""What keeping a row's copies on one side changes, against a split row by row.

A fifth of the different rows are set aside with their copies, and play the new rows.

python -m benchmarks.copies --data FOLDER
"""

import argparse
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import polars as pl
import torch

from benchmarks import runs, tables
from cirlight import CIRRegressor, Coverage, MeanWidth, TabularDataModule


def problem(name: str, folder: Path, seed: int) -> tuple[pl.DataFrame, pl.DataFrame, str]:
    random = np.random.default_rng(seed)
    if name == "coarse":  # its rows repeat by chance, and so do new ones
        x = random.integers((5, 4, 6), size=(6000, 3))
        frame = pl.DataFrame(x).with_columns(y=random.poisson(1 + x[:, 0] * x[:, 1]))
        return frame[:3000], frame[3000:], "y"
    frame = pl.read_csv(tables.require(folder, name), infer_schema_length=None)
    different = frame.unique(maintain_order=True)
    new = different.filter(random.random(len(different)) < 0.2)
    known = frame.join(new, frame.columns, "anti", nulls_equal=True, maintain_order="left")
    return known, new, str(tables.SOURCES[name].target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--page", type=Path, help="a page whose marked table is replaced")
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    rows = []
    for name in ("wine_white", "used_cars", "coarse"):
        cells = [name]
        for splitting in (runs.row_by_row, nullcontext):
            found = []
            for seed in range(args.splits):
                known, new, target = problem(name, args.data, seed)
                with splitting():
                    runs.fit(model := CIRRegressor(), TabularDataModule(known, target), seed)
                bounds = model.predict_interval(new)
                figures = {
                    "coverage": Coverage()(bounds, new[target]),
                    "width": MeanWidth()(bounds),
                }
                found.append({key: float(value) for key, value in figures.items()})
            cells += [runs.with_error(found, key) for key in ("coverage", "width")]
        rows.append(cells)
    head = ["Table", "Row by row: coverage", "Width", "With copies together: coverage", "Width"]
    runs.publish(runs.markdown(head, rows), args.page, "copies")


if __name__ == "__main__":
    main()
