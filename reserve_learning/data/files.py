"""Read a history from forecast and actual files."""

from pathlib import Path

from reserve_learning.data.history import History
from reserve_learning.data.series import read_series


def read_history(
    forecast: str | Path,
    actual: str | Path | None = None,
    *,
    timezone: str | None = None,
    columns: list[str] | None = None,
    forecast_columns: list[str] | None = None,
    actual_columns: list[str] | None = None,
) -> History:
    """Read and align forecasts and actuals."""
    return History(
        read_series(forecast, timezone, columns=forecast_columns or columns),
        read_series(actual, timezone, columns=actual_columns or columns) if actual else None,
        timezone=timezone,
    )
