"""Read time series from files."""

from pathlib import Path

import pandas as pd

from reserve_learning.data.names import find_name
from reserve_learning.data.tables import read_table


def read_series(
    path: str | Path, timezone: str | None = None, *, columns: list[str] | None = None
) -> pd.DataFrame:
    """Return floats indexed by interval start in UTC."""
    table = read_table(path)
    times = pd.DatetimeIndex(pd.to_datetime(table.pop(table.columns[0])), name="time")
    times = times.tz_localize(timezone) if times.tz is None else times
    frame = table.replace("", "nan").astype(float).set_axis(times.tz_convert("UTC"))
    return frame[[find_name(name, frame) for name in columns]] if columns else frame
