"""Each method beside the intervals that the paper's published code gave on one fixed problem.

python -m benchmarks.agreement bio_forest_quantiles.npz
"""

import argparse
import time

import numpy as np
import torch

from benchmarks.methods import methods, within_range
from benchmarks.runs import markdown, merit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", help="the .npz file of quantiles, targets and published bounds")
    stored = {k: torch.from_numpy(v) for k, v in np.load(parser.parse_args().problem).items()}
    low, high = stored["y_range"].tolist()
    edges, test = (within_range(stored[key], low, high) for key in ("q_cal", "q_test"))
    rows = []
    for name, method in methods(1000).items():
        start = time.process_time()
        bounds = method(edges, stored["y_cal"].double(), test, 0.1)
        seconds = time.process_time() - start
        key = name.lower().replace("+", "_plus").replace("-", "_").replace("dists", "dist_s")
        ours, theirs = (
            merit(stored["x_test"], b, stored["y_test"]) for b in (bounds, stored[f"bounds_{key}"])
        )
        coverages = [f"{run['coverage']:.4f}" for run in (ours, theirs)]
        rows.append(
            [name, *coverages, f"{ours['width']:.2f}", f"{theirs['width']:.2f}", f"{seconds:.3f}"]
        )
    print(markdown(["Method", "Coverage", "Published", "Width", "Published", "Seconds"], rows))


if __name__ == "__main__":
    main()
