"""What `group_by ocean_proximity` changes on california: one network, pooled or own thresholds.

python -m benchmarks.groups --data FOLDER
"""

import argparse
from collections import defaultdict
from pathlib import Path

import torch

from benchmarks import runs, tables
from cirlight import CIRRegressor, ConformalHead
from cirlight.evaluation.metrics import covered, widths
from cirlight.model.checks import group_names, groups_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of tables")
    parser.add_argument("--splits", type=int, default=5)
    args = parser.parse_args()
    runs.hush()
    torch.set_num_threads(1)
    results: dict[str, dict[str, list[runs.Figures]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(args.splits):
        model = CIRRegressor(group_by="ocean_proximity")
        data = tables.real(args.data, "california", seed)
        runs.fit(model, data, seed)
        held, test, schema = data.calibration_dataloader(), data.test_dataloader(), data.schema
        head = ConformalHead().calibrate(model.predict_quantiles(held.x), held.y)
        both = head.interval(model.predict_quantiles(test.x)), model.predict_interval(test.x)
        for label, name in group_names(schema).items():
            own = torch.as_tensor(groups_of(schema, test.x) == label)
            for kind, bounds in zip(("pooled", "own"), both, strict=True) if own.sum() > 9 else ():
                hits, sizes = covered(bounds[own], test.y[own]), widths(bounds[own])
                figures = {
                    "rows": own.sum(),
                    "coverage": hits.double().mean(),
                    "width": sizes.mean(),
                }
                results[name][kind].append({key: float(value) for key, value in figures.items()})
    rows = [
        [name, f"{runs.mean(kinds['own'], 'rows'):.0f}"]
        + [runs.with_error(kinds[kind], key) for key in ("coverage", "width") for kind in kinds]
        for name, kinds in results.items()
    ]
    head_row = ["Group", "Test rows", "Coverage, pooled", "By group", "Width, pooled", "By group"]
    print(runs.markdown(head_row, rows))


if __name__ == "__main__":
    main()
