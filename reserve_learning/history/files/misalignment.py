"""Notice forecasts and actuals that are out of step, as a wrong zone or label leaves them."""

import numpy as np

from reserve_learning.history.history import History
from reserve_learning.names import setting
from reserve_learning.reading import steps
from reserve_learning.reading.timezones import HOUR

_ROWS, _SERIES = 2000, 12  # the sample, so that the check costs the same at any size
_LEAST_ROWS = 48
_CLEARLY_LESS = 0.7


def shift_notes(history: History) -> list[str]:
    """Say so if most series' errors would be clearly smaller with the actuals moved in time."""
    step = history.step.value
    if not history.has_forecasts or step > HOUR or len(history) < _LEAST_ROWS:
        return []
    middle = max(len(history) - _ROWS, 0) // 2
    sample = np.s_[middle : middle + _ROWS, :: (len(history.series) - 1) // _SERIES + 1]
    forecast, actual = history.forecast.iloc[sample], history.actual.iloc[sample]
    times, expected, outcome = forecast.index.asi8, forecast.to_numpy(), actual.to_numpy()

    def spreads(shift: int) -> np.ndarray:
        """Return the range of each series' central errors; a bias or a glitch does not count."""
        rows = np.minimum(np.searchsorted(times, times + shift), len(times) - 1)
        found = times[rows] == times + shift
        errors = [each[~np.isnan(each)] for each in (outcome[rows[found]] - expected[found]).T]
        return np.array(
            [
                np.ptp(np.quantile(e, [0.1, 0.9])) if len(e) >= _LEAST_ROWS else np.nan
                for e in errors
            ]
        )

    as_read = spreads(0)
    varying = as_read > 1e-6  # MW; averaging leaves less than this of no error
    if not varying.any():
        return []
    shifts = sorted({step, -step, *range(-12 * HOUR, 13 * HOUR, HOUR)} - {0}, key=abs)
    ratios = [np.nan_to_num(spreads(each)[varying] / as_read[varying], nan=1.0) for each in shifts]
    usual = np.median(ratios, axis=1)
    if usual.min() > _CLEARLY_LESS:
        return []
    shift = shifts[int(usual.argmin())]
    return [
        f"The errors would be {1 - usual.min():.0%} smaller with the actuals "
        f"{steps.describe_step(abs(shift))} {'earlier' if shift > 0 else 'later'}. Unless the "
        "forecasts lag or lead so, one side has another time zone or marks the ends of intervals: "
        f"{setting('timezone', '{actual:UTC}')} or {setting('label', '{actual:end}')}."
    ]
