"""The study's generator: load, solar and wind errors in five regions, as a VAR(1) with context.

The paper does not give its parameters. These are made up, fitted to no measured data, and
scaled so that the covariance baseline procures about the paper's 1,570 MW.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reserve_learning.errors import InputError
from reserve_learning.history.history import History

Array = NDArray[np.float64]

REGIONS = 5
SERIES = tuple(
    f"{source}_{region + 1}" for source in ("load", "solar", "wind") for region in range(REGIONS)
)

# Mean load, then solar and wind capacity, by region. Regions are pairs of the 118-bus zones.
_SIZE_MW = np.array(
    [[706.0, 755, 1023, 1028, 730], [200.0, 280, 340, 300, 240], [420.0, 340, 380, 460, 320]]
)
_MOST_HOURS = 2_100_000  # pandas' times end in 2262
_PERSISTENCE = 0.75  # of the standardised errors, from hour to hour
_REGIONAL = 0.5 ** np.abs(np.subtract.outer(np.arange(REGIONS), np.arange(REGIONS)))


def synthetic_history(hours: int = 35_040, seed: int = 0) -> History:
    """Draw ``hours`` of forecasts and actuals.

    The error is ``true_factor(forecast) @ z``, where z is a stationary Gaussian VAR(1) with unit
    covariance. Actuals are not clipped to physical limits, so that this holds exactly.
    """
    if isinstance(hours, bool) or not isinstance(hours, int) or not 1 <= hours <= _MOST_HOURS:
        raise InputError(
            f"data.hours is {hours!r}, but must be a positive whole number up to {_MOST_HOURS:,}."
        )
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise InputError(f"data.seed is {seed!r}, but must be a whole number of at least 0.")
    generator = np.random.default_rng(seed)
    times = pd.date_range("2020-01-01", periods=hours, freq="h", tz="UTC", name="time")
    *weather, white = _autoregressions(generator, hours)
    forecast = _forecasts(times, weather)
    errors = np.empty_like(forecast)
    for start in range(0, hours, 4096):
        rows = slice(start, start + 4096)
        errors[rows] = np.einsum("nij,nj->ni", true_factor(forecast[rows]), white[rows])
    return History(
        pd.DataFrame(forecast, times, SERIES),
        pd.DataFrame(forecast + errors, times, SERIES),
        timezone="UTC",
    )


def true_factor(forecast: Array) -> Array:
    """The Cholesky factor of the errors' covariance, given the forecasts: (n, 15) -> (n, 15, 15).

    Load errors grow with load, solar errors all but vanish at night, and wind errors grow with
    the wind forecast. Sources move together more when it is sunny and windy.
    """
    load, solar, wind = (forecast.reshape(-1, 3, REGIONS) / _SIZE_MW).clip(0, 2).transpose(1, 0, 2)
    deviation = _SIZE_MW * np.stack(
        [0.025 * load**2 + 1e-3, 0.002 + 0.12 * np.sqrt(solar), 0.04 + 0.16 * wind], axis=1
    )
    sun, breeze = solar.mean(1).clip(0, 1), wind.mean(1).clip(0, 1)
    sources = np.tile(np.eye(3), (len(forecast), 1, 1))
    sources[:, 1, 0] = sources[:, 0, 1] = 0.3 * sun
    sources[:, 2, 0] = sources[:, 0, 2] = -0.05 - 0.25 * breeze
    sources[:, 2, 1] = sources[:, 1, 2] = -0.1 - 0.3 * sun
    # The factor of a Kronecker product is the product of the factors.
    factor = np.kron(np.linalg.cholesky(sources), np.linalg.cholesky(_REGIONAL)[None])
    return deviation.reshape(len(forecast), -1, 1) * factor


def _forecasts(times: pd.DatetimeIndex, weather: list[Array]) -> Array:
    hour = times.hour.to_numpy()[:, None]
    winter = np.cos(2 * np.pi * (times.dayofyear.to_numpy()[:, None] - 15) / 365.25)
    weekend = times.dayofweek.to_numpy()[:, None] >= 5
    demand, cloud, breeze = (each @ np.linalg.cholesky(_REGIONAL).T for each in weather)
    daily = np.cos(2 * np.pi * (hour - 15) / 24)
    load = 1.02 + 0.16 * daily + 0.07 * winter - 0.07 * weekend + 0.03 * demand
    elevation = (np.cos(2 * np.pi * (hour - 12) / 24) - 0.3 * winter).clip(min=0) / 1.3
    solar = elevation / (1 + np.exp(cloud - 1))
    wind = 1 / (1 + np.exp(0.7 - 0.3 * winter - 1.1 * breeze))
    return (np.stack([load, solar, wind], axis=1) * _SIZE_MW).reshape(len(times), -1)


def _autoregressions(generator: np.random.Generator, hours: int) -> list[Array]:
    """Stationary AR(1)s of unit variance: demand, cloud and breeze by region, then the errors."""
    widths = [REGIONS, REGIONS, REGIONS, len(SERIES)]
    keep = np.repeat([0.98, 0.95, 0.97, _PERSISTENCE], widths)
    values = np.hstack([generator.standard_normal((hours, width)) for width in widths])
    values[1:] *= np.sqrt(1 - keep**2)
    for earlier, row in pairwise(values):
        row += keep * earlier
    return np.hsplit(values, np.cumsum(widths[:-1]))
