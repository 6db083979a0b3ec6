"""Strata: the sets of rows that each have a threshold of their own."""

from typing import NamedTuple

import torch
from torch import Tensor

from cirlight.common.batch import RowInfo


class Stratum(NamedTuple):
    """The rows of one group at one lead. Rows with no group or no lead have the defaults."""

    group: int = 0
    lead: int = 1


class Strata(NamedTuple):
    """The distinct strata of some rows in increasing order, and each row's place among them."""

    distinct: list[Stratum]
    index: Tensor  # type: ignore[assignment]  # it hides tuple.index

    def rows(self) -> dict[Stratum, Tensor]:
        """The row numbers of each stratum, in increasing order."""
        counts = self.index.bincount().tolist()
        runs = self.index.argsort(stable=True).split(counts)
        return dict(zip(self.distinct, runs, strict=True))


def strata_of(info: RowInfo) -> Strata | None:
    """The strata of these rows, with an (n,) index on the CPU; None if they are not divided.

    >>> strata_of(RowInfo(group=torch.tensor([7, 3, 7]), lead=torch.tensor([2, 1, 2])))
    Strata(distinct=[Stratum(group=3, lead=1), Stratum(group=7, lead=2)], index=tensor([1, 0, 1]))
    """
    if info.lead is None:
        if info.group is None:
            return None
        groups, index = info.group.cpu().unique(return_inverse=True)
        return Strata([Stratum(group=group) for group in groups.tolist()], index)
    leads, lead_index = info.lead.cpu().unique(return_inverse=True)
    group = torch.zeros_like(lead_index) if info.group is None else info.group.cpu()
    groups, group_index = group.unique(return_inverse=True)
    # Finding distinct numbers is many times faster than finding distinct pairs.
    cells, index = (group_index * len(leads) + lead_index).unique(return_inverse=True)
    cell_groups = groups[cells // len(leads)].tolist()
    cell_leads = leads[cells % len(leads)].tolist()
    return Strata(list(map(Stratum, cell_groups, cell_leads)), index)


def rows_by_stratum(strata: Strata | None, rows: int) -> list[tuple[Stratum | None, Tensor]]:
    """Each stratum with its row numbers. Rows that are not divided come together, under None."""
    if strata is None:
        return [(None, torch.arange(rows))]
    return list(strata.rows().items())
