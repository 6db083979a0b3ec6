"""What a report adds for a model with a horizon: each lead, the naive forecast, and examples."""

from collections.abc import Sequence

import numpy as np
import torch

from cirlight.evaluation.metrics import covered, widths
from cirlight.evaluation.report import ForecastFigures, LeadRow, ShownForecast
from cirlight.evaluation.totals import coverage_row
from cirlight.model.prediction import IntervalRequest
from cirlight.timeseries.model import TimeSeriesModel, TotalsBlock
from cirlight.timeseries.naive import seasonal_naive
from cirlight.timeseries.series_keys import SEPARATOR
from cirlight.timeseries.timeline import Timeline

# The naive forecast counts as better if the model's error is this many times its own, and the
# difference is this many standard errors.
NAIVE_MARGIN = 1.05
NAIVE_STANDARD_ERRORS = 1
# So many series are drawn, each for this many horizons and at least this many rows.
SHOWN_SERIES = 3
SHOWN_HORIZONS = 4
SHOWN_ROWS = 40
# A drawn forecast's inner bands, beside that of the model's alpha.
INNER_ALPHAS = (0.2, 0.5)


def forecast_figures(
    model: TimeSeriesModel, timeline: Timeline, rows: np.ndarray, leads: Sequence[int], latest: int
) -> ForecastFigures:
    """A backtest of the `latest` of `rows`, which are in time order, at each of these leads.

    The naive error and width are those of all the rows at the first lead, as the report's own are.
    """
    all_rows = rows
    rows = rows[-latest:]
    # These three are (leads, rows).
    hits, lengths, errors = np.zeros((3, len(leads), len(rows)))
    done = dict.fromkeys(leads, 0)
    request = IntervalRequest(model.head.alpha)
    totals: dict[int, list[TotalsBlock]] = {lead: [] for lead in leads}
    for block, totals_block in model.backtest_totals(timeline, rows, request, leads):
        if totals_block is not None:
            totals[block.lead].append(totals_block)
        at = leads.index(block.lead), slice(done[block.lead], done[block.lead] + len(block.rows))
        done[block.lead] += len(block.rows)
        pieces = block.prediction.bounds[0].cpu().double()
        targets = timeline.y[block.rows]
        hits[at] = covered(pieces, torch.from_numpy(targets)).numpy()
        lengths[at] = widths(pieces).numpy()
        errors[at] = abs(block.prediction.median.cpu().numpy() - targets)

    season, naive_errors = _best_naive(timeline, rows, leads, fallback=errors)
    by_lead: list[LeadRow] = [
        {
            "lead": lead,
            **coverage_row(len(rows), int(hits[i].sum()), float(lengths[i].sum())),
            "median_error": float(errors[i].mean()),
            "naive_error": float(naive_errors[i].mean()),
        }
        for i, lead in enumerate(leads)
    ]
    for row in by_lead:
        _add_total(row, totals[row["lead"]])
    first_errors = abs(seasonal_naive(timeline, all_rows, leads[0], season) - timeline.y[all_rows])
    first_errors = first_errors[~np.isnan(first_errors)]
    if len(first_errors) == 0:
        return {"by_lead": by_lead}
    return {
        "by_lead": by_lead,
        "naive_season": season,
        "naive_error": float(first_errors.mean()),
        "naive_width": 2 * float(np.quantile(first_errors, 1 - request.alpha)),
        "naive_is_better": _is_clearly_less(naive_errors.mean(0), errors.mean(0)),
    }


def _add_total(row: LeadRow, blocks: list[TotalsBlock]) -> None:
    """The figures of the totals at the row's lead, if any of them is known."""
    if not blocks:
        return
    y = torch.cat([block.y for block in blocks])
    bounds = torch.cat([block.bounds for block in blocks])[~y.isnan()].double()
    y = y[~y.isnan()]
    if len(y):
        hits = int(covered(bounds, y).sum())
        row["total"] = coverage_row(len(y), hits, float(widths(bounds).sum()))


def shown_forecasts(
    model: TimeSeriesModel, timeline: Timeline, rows: np.ndarray
) -> list[ShownForecast]:
    """One forecast of the last of `rows`, for the few series that have the most of them."""
    counts = np.bincount(timeline.series[rows])
    largest = np.argsort(-counts, kind="stable")[: min(SHOWN_SERIES, np.count_nonzero(counts))]
    return [_shown_forecast(model, timeline, rows, series) for series in largest]


def _shown_forecast(
    model: TimeSeriesModel, timeline: Timeline, rows: np.ndarray, series: int
) -> ShownForecast:
    horizon = model.horizon or 1
    tested = rows[timeline.series[rows] == series]
    ahead = tested[timeline.steps[tested] > timeline.steps[tested[-1]] - horizon]
    leads = timeline.steps[ahead] - timeline.steps[ahead[0]] + 1
    alphas = sorted({model.head.alpha, *INNER_ALPHAS})
    requests = [IntervalRequest(alpha) for alpha in alphas]
    prediction = model.table.predict(timeline.features(ahead, leads), requests)

    history = timeline.history
    end = int(history.last(timeline.keys(ahead[-1:]))[0]) + 1
    length = min(history.earlier[end - 1] + 1, max(SHOWN_ROWS, SHOWN_HORIZONS * horizon))
    shown = slice(end - length, end)
    return ShownForecast(
        series=history.names[series].replace(SEPARATOR, ", "),
        times=model.spec.frequency.shown(history.times[shown]).to_numpy(),
        y=history.values[shown],
        ahead=timeline.shown_times(ahead).to_numpy(),
        median=prediction.median.cpu(),
        bands={1 - alpha: b.cpu() for alpha, b in zip(alphas, prediction.bounds, strict=True)},
    )


def _best_naive(
    timeline: Timeline, rows: np.ndarray, leads: Sequence[int], fallback: np.ndarray
) -> tuple[int, np.ndarray]:
    """The season whose naive forecast errs least, and its (leads, rows) errors.

    A row with no earlier target has no naive forecast, and gets the `fallback` error.
    """
    assert timeline.spec.features is not None
    errors = {}
    for season in [*timeline.spec.features.seasons, 1]:
        naive = np.stack([seasonal_naive(timeline, rows, lead, season) for lead in leads])
        errors[season] = np.where(np.isnan(naive), fallback, abs(naive - timeline.y[rows]))
    best = min(errors, key=lambda season: errors[season].mean())
    return best, errors[best]


def _is_clearly_less(errors: np.ndarray, others: np.ndarray) -> bool:
    """For the (n,) errors of two forecasts of the same rows."""
    gains = others - errors
    standard_error = gains.std() / np.sqrt(len(gains))
    beyond_chance = gains.mean() > NAIVE_STANDARD_ERRORS * standard_error
    return bool(beyond_chance and others.mean() > NAIVE_MARGIN * errors.mean())
