"""Outcomes and figures that need no model."""

import polars as pl
import torch

from cirlight.common.batch import RowInfo
from cirlight.evaluation.outcomes import Outcome
from cirlight.evaluation.report import Group, Report


def outcome(y, **info):
    """Every row gets the interval [0, 1], and [0, 2] from CQR. The medians are exact."""
    pieces = torch.tensor([[[0.0, 1.0]]]).expand(len(y), 1, 2)
    x = torch.randn(len(y), 2)
    return Outcome(x, y.double(), median=y, pieces=pieces, cqr=2 * pieces, info=RowInfo(**info))


def targets(hits, misses):
    """First targets inside the interval of `outcome`, and then targets above it."""
    return torch.tensor([0.5] * hits + [3.0] * misses)


def empty_report(calibration_rows=1000, **options):
    return Report(0.1, "cir+", None, calibration_rows, **options)


def grouped_figures(names):
    """Group i has i + 1 rows, all covered. Only the last group has no guarantee."""

    def group_of(stratum):
        return Group(names[stratum.group], 100, guaranteed=stratum.group < len(names) - 1)

    groups = torch.arange(len(names))
    groups = groups.repeat_interleave(groups + 1)
    report = empty_report(group_of=group_of)
    report.add(outcome(targets(len(groups), 0), group=groups))
    return report.figures()


def backtest_figures(hits_without_updates):
    """200 rows at lead 2, of which the last 20 are missed."""
    y = targets(180, 20)
    times = pl.int_range(200, eager=True).cast(pl.String)
    report = empty_report()
    report.add(outcome(y))
    report.add_backtest(2, times, y < 1, torch.ones(200), hits_without_updates)
    return report.figures()
