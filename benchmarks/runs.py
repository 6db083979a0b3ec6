"""What the benchmarks share: quiet fits, figures of merit, results kept on disk, and tables."""

import json
import logging
import math
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest import mock

from lightning.pytorch import Trainer, seed_everything
from torch import Tensor

from cirlight import CIRCalibration, CIRRegressor, TabularDataModule, worst_slab_coverage
from cirlight.common.writing import replacing
from cirlight.evaluation.metrics import covered, widths
from cirlight.evaluation.report import by_width

Figures = dict[str, float]


def hush() -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")


def row_by_row() -> AbstractContextManager:
    """Within it, tables are split with no regard for copies, as the paper splits them."""
    return mock.patch("cirlight.data.repeats.originals", return_value=None)


def fit(model: CIRRegressor, data: TabularDataModule, seed: int, **settings: Any) -> float:
    """Train and calibrate. Returns the processor seconds, without those of reading the file."""
    seed_everything(seed, verbose=False)
    if model.hparams["group_by"] is None:
        data.setup("fit")
    with tempfile.TemporaryDirectory() as folder:
        quiet: dict[str, Any] = {
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "devices": 1,
        }
        trainer = Trainer(
            callbacks=[CIRCalibration()], default_root_dir=folder, **quiet, **settings
        )
        start = time.process_time()
        trainer.fit(model, data)
        return time.process_time() - start


def merit(x: Tensor, bounds: Tensor, y: Tensor) -> Figures:
    return {
        "coverage": float(covered(bounds, y).double().mean()),
        "width": float(widths(bounds).double().mean()),
        "slab": worst_slab_coverage(x, bounds, y),
        "lowest": min(fifth["coverage"] for fifth in by_width(bounds, y)),
        **{f"fifth{i}": fifth["coverage"] for i, fifth in enumerate(by_width(bounds, y))},
    }


def kept(path: Path, work: Callable[[], Any]) -> Any:
    """The result of `work`, from disk if an earlier run got that far."""
    if not path.exists():
        result = work()
        with replacing(path) as partial:
            partial.write_text(json.dumps(result))
    return json.loads(path.read_text())


def mean(runs: Iterable[Figures], key: str) -> float:
    values = [run[key] for run in runs if not math.isnan(run[key])]
    return statistics.fmean(values) if values else math.nan


def with_error(runs: Sequence[Figures], key: str) -> str:
    """The mean, with its standard error in brackets."""
    values, centre = [run[key] for run in runs if not math.isnan(run[key])], mean(runs, key)
    share = key in ("coverage", "slab", "lowest")
    digits = 3 if share or not centre > 0 else max(0, 2 - math.floor(math.log10(centre)))
    error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
    return f"{centre:,.{digits}f}" + ("" if error is None else f" ({error:,.{digits}f})")


def markdown(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def publish(text: str, page: Path | None, name: str) -> None:
    """Print `text`, and put it between the two comments of that name in `page`."""
    print(text)
    if page is not None:
        mark = f"<!-- {name} -->\n"
        before, _, after = page.read_text("utf-8").split(mark)
        with replacing(page) as partial:
            partial.write_text(mark.join([before, text, after]), "utf-8")
