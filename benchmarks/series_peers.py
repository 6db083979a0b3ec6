"""What a practitioner would forecast with. Each peer gives (n, 2) bounds for the walk's rows."""

from bisect import insort
from collections.abc import Sequence

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor

OWN = ["unique_id", "ds", "y", "row", "later"]
# mlforecast takes a call for each forecast, so it gets about this many.
ORIGINS = 150


def on_grid(
    frame: pd.DataFrame, later: np.ndarray, target: str, time: str, step: str, series: str | None
) -> pd.DataFrame:
    """A row for every step of every series. `row` numbers those of the walk."""
    frame = frame.rename(columns={target: "y", time: "ds"})
    frame["unique_id"] = frame[series] if series else 0
    frame["row"] = np.where(later, later.cumsum() - 1, np.nan)
    for name in frame.select_dtypes(exclude=["number", "datetime"]):
        frame[name] = frame[name].astype("category").cat.codes
    times = pd.date_range(frame["ds"].min(), frame["ds"].max(), freq=step)
    full = pd.MultiIndex.from_product([frame["unique_id"].unique(), times], names=OWN[:2])
    grid = frame.set_index(OWN[:2]).reindex(full).reset_index()
    return grid.assign(later=grid["ds"] >= frame["ds"][later].min())


def lightgbm_with_aci(
    grid: pd.DataFrame, step: str, seasons: Sequence[int], lead: int
) -> np.ndarray:
    """The absolute loss on relative lags, and a quantile of past errors whose level ACI moves."""
    by, y, time = grid["unique_id"], grid["y"], grid["ds"].dt
    past = y.groupby(by)
    latest = past.ffill().groupby(by).shift(lead)
    change = (y - past.shift(lead)).abs().groupby(by).rolling(24, min_periods=1).mean().droplevel(0)
    unit = change.where(change > 0).groupby(by).ffill().groupby(by).shift(lead)
    lags = [*range(lead, lead + 12), *(n * (-(-lead // n) + k) for n in seasons for k in (0, 1))]
    x = pd.DataFrame({f"lag{k}": (past.shift(k) - latest) / unit for k in lags})
    x = x.assign(minute=60 * time.hour + time.minute, week=time.weekday, year=time.dayofyear)
    x = np.column_stack([x, grid.drop(columns=OWN)])
    target = ((y - latest) / unit).to_numpy()

    usable, later, times = (
        np.isfinite(target),
        grid["later"].to_numpy(),
        by.groupby(by).cumcount().to_numpy(),
    )
    fitted = usable & (times < np.quantile(times[usable & ~later], 0.8))
    booster = LGBMRegressor(
        objective="l1", n_estimators=500, learning_rate=0.05, n_jobs=1, verbose=-1, random_state=0
    )
    centre = booster.fit(x[fitted], target[fitted]).predict(x)
    errors, reach = abs(target - centre), np.zeros(len(y))
    steps = (
        pd.Series(np.arange(len(y)))[usable & ~fitted].groupby(times[usable & ~fitted]).agg(list)
    )
    seen, level, waiting = list[float](), 0.1, list[tuple[int, list[int]]]()
    for now, rows in steps.items():
        while waiting and waiting[0][0] <= now - lead:
            for row in waiting.pop(0)[1]:
                insort(seen, errors[row])
                level += 0.005 * (0.1 - (errors[row] > reach[row])) * later[row]
        reach[rows] = seen[int(np.clip((1 - level) * len(seen), 0, len(seen) - 1))] if seen else 0
        waiting.append((now, rows))
    bounds = latest.to_numpy()[:, None] + unit.to_numpy()[:, None] * np.stack(
        [centre - reach, centre + reach], 1
    )
    return _of_the_walk(grid, bounds)


def mlforecast_conformal(
    grid: pd.DataFrame, step: str, seasons: Sequence[int], lead: int
) -> np.ndarray:
    """LightGBM on lags, with intervals from past windows. Rows with no forecast are NaN."""
    from mlforecast import MLForecast
    from mlforecast.utils import PredictionIntervals

    filled = grid.drop(columns=["row", "later"]).groupby(grid["unique_id"]).ffill().bfill()
    filled["unique_id"] = grid["unique_id"]
    before, times = filled[~grid["later"]], grid["ds"][grid["later"]].unique()
    forecaster = MLForecast(
        {"trees": LGBMRegressor(n_estimators=300, n_jobs=1, verbose=-1, random_state=0)},
        step,
        lags=sorted({*range(1, 13), *(n for n in seasons if n < before["ds"].nunique() / 2)}),
        date_features=[n for n in ("hour", "dayofweek", "dayofyear") if n not in grid],
    )
    windows = min(50, before["ds"].nunique() // (3 * lead))
    intervals = PredictionIntervals(windows, lead, method="conformal_error")
    forecaster.fit(before, static_features=[], prediction_intervals=intervals)
    bounds = pd.DataFrame(np.nan, pd.MultiIndex.from_frame(grid[OWN[:2]]), ["lower", "upper"])
    done = before["ds"].max()
    for i in np.unique(np.random.default_rng(0).integers(len(times) - lead + 1, size=ORIGINS)):
        if len(news := filled[(filled["ds"] > done) & (filled["ds"] < times[i])]):
            forecaster.update(news)
            done = news["ds"].max()
        future = filled[filled["ds"].between(times[i], times[i + lead - 1])].drop(columns="y")
        found = forecaster.predict(lead, X_df=future, level=[90])
        found = found[found["ds"] == times[i + lead - 1]].set_index(OWN[:2])
        bounds.loc[found.index] = found.filter(regex="-(lo|hi)-90").to_numpy()
    return _of_the_walk(grid, bounds.to_numpy())


def _of_the_walk(grid: pd.DataFrame, bounds: np.ndarray) -> np.ndarray:
    """With what cirlight has: no bound below 0."""
    return bounds[grid["row"].dropna().sort_values().index].clip(0)
