"""Which time zone has the offsets that a file gives."""

import zoneinfo

import polars as pl

# Many zones agree for a year or two. These come first: each stands for the most people among them.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago"),
    *("America/Denver", "America/Los_Angeles", "Australia/Sydney", "Pacific/Auckland"),
)
# A zone is tried on about this many times first, which rules out nearly all.
_SAMPLE_TIMES = 50


def zone_with_offsets(times: pl.Series, minutes: pl.Series) -> str | None:
    """A zone that is so many `minutes` ahead of UTC at each of these `times` in UTC, if any is."""
    step = max(1, len(times) // _SAMPLE_TIMES)
    sample = (times.gather_every(step), minutes.gather_every(step))
    for zone in (*_USUAL_ZONES, *sorted(zoneinfo.available_timezones())):
        if _agrees(zone, *sample) and _agrees(zone, times, minutes):
            return zone
    return None


def _agrees(zone: str, times: pl.Series, minutes: pl.Series) -> bool:
    try:
        on_the_wall = times.dt.convert_time_zone(zone).dt.replace_time_zone(None)
    except pl.exceptions.PolarsError:  # polars has a list of zones of its own
        return False
    return ((on_the_wall - times).dt.total_minutes() == minutes).all()
