"""Finding the season of series whose times are plain numbers."""

import numpy as np

from cirlight.timeseries.history import History

# It is sought in this many latest targets, up to this length. The target must change less over it
# than this share of the most over any shorter span.
SEASON_TARGETS = 5000
LONGEST_SEASON = 400
SEASON_DIP = 0.75


def find_season(training: History) -> list[int]:
    """The shortest cycle over which the target changes clearly less, if any."""
    recent = training.tail(SEASON_TARGETS)
    places = np.arange(len(recent.keys))
    longest = min(LONGEST_SEASON, int(recent.earlier.max()) // 2)
    mean_changes = []  # over 1, 2, 3, … steps
    for steps in range(1, longest + 2):
        changes = abs(recent.values - recent.at(recent.keys - steps, places - steps))
        mean_changes.append(np.nanmean(changes) if np.isfinite(changes).any() else np.nan)
    for i in range(1, longest):
        dips = mean_changes[i] < SEASON_DIP * max(mean_changes[:i])
        neighbours = mean_changes[i // 2 + 1 : 3 * i // 2 + 2]  # from half to 1.5 times as long
        if dips and mean_changes[i] == min(neighbours):
            return [i + 1]
    return []
