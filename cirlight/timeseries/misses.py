"""Series whose latest values lay outside their intervals, so that their forecasts are in doubt."""

import math

import numpy as np

from cirlight.errors import counted, warn
from cirlight.model.interval_model import IntervalModel
from cirlight.model.prediction import IntervalRequest
from cirlight.timeseries.history import History, Misses
from cirlight.timeseries.series_keys import shown_names
from cirlight.timeseries.timeline import Timeline

# A run of misses draws a warning if chance would give one to any series less often than this.
FALSE_ALARMS = 0.005
# Each series' latest rows are looked at, up to this many.
LONGEST_RUN = 12
# A last value is far out at this many widths beyond its interval: for a normal law at 90%, that is
# eight standard deviations.
FAR = 2


def after(model: IntervalModel, timeline: Timeline, before: History) -> dict[int, Misses]:
    """The misses once the timeline's targets are in: its new ones, and corrections of last ones."""
    is_last = timeline.keys() == np.append(before.keys, 0)[before.ends(timeline.series)]
    corrected = np.flatnonzero(is_last & ~np.isnan(timeline.y))
    misses = dict(before.misses)
    for number in misses.keys() & set(timeline.series[corrected].tolist()):
        misses[number] = Misses(misses[number].run - 1, distance=0)  # it is judged again
    return of_rows(model, timeline, np.concatenate([corrected, timeline.new_rows]), misses)


def of_rows(
    model: IntervalModel, timeline: Timeline, rows: np.ndarray, earlier: dict[int, Misses]
) -> dict[int, Misses]:
    """The `earlier` misses, after these rows in time order have been predicted at lead 1."""
    if len(rows) == 0:
        return earlier
    rows = rows[np.argsort(timeline.series[rows], kind="stable")]
    series = timeline.series[rows]
    from_end = series.searchsorted(series, "right") - np.arange(len(rows))
    rows = rows[from_end <= LONGEST_RUN]

    request = IntervalRequest(model.head.alpha)
    [bounds] = model.predict(timeline.features(rows), [request]).bounds
    lower, upper = bounds.cpu().double().numpy().T
    y = timeline.y[rows]
    outside = np.maximum(lower - y, y - upper)
    least_width = 1 if model.description.target.whole else np.finfo(np.float32).tiny
    distances = outside / np.maximum(upper - lower, least_width)

    misses = dict(earlier)
    for number, distance in zip(timeline.series[rows].tolist(), distances.tolist(), strict=True):
        run = misses.pop(number).run if number in misses else 0
        if distance > 0:
            misses[number] = Misses(run + 1, distance)
    return misses


def warn_of_misses(history: History, alpha: float, target_name: str) -> None:
    """Name the series that were all missed of late, and those whose last value is far out."""
    least_run = math.log(FALSE_ALARMS / len(history.names)) / math.log(alpha)
    least_run = min(LONGEST_RUN, max(2, math.ceil(least_run)))
    missed = [number for number, misses in history.misses.items() if misses.run >= least_run]
    if missed:
        warn(
            f"The last {least_run} values of {_named(history, missed, target_name)} all lay "
            "outside their intervals. Something has changed, and the next may be missed too. Check "
            "the values, and pass on new ones often, or fit anew."
        )
    far = [number for number, misses in history.misses.items() if misses.distance > FAR]
    far = [number for number in far if number not in missed]
    if far:
        warn(
            f"The last value of {_named(history, far, target_name)} lay far outside its interval, "
            "and the forecast builds on it. If it is a mistake, pass on its row again with the "
            "right value: that mends the forecast, and the one miss stays counted."
        )


def _named(history: History, series: list[int], target_name: str) -> str:
    if history.names == [""]:
        return repr(target_name)
    count = "the series" if len(series) == 1 else f"{counted(len(series), 'series', 'series')},"
    return f"{count} {shown_names(history.names, sorted(series))}"
