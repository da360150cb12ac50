"""How much one read takes on. Ten years of 5-minute data for 100 series are 105 million values."""

from reserve_learning.errors import InputError

LIMITS = {
    "bytes": 8 * 2**30,
    "files": 100_000,
    "rows": 300_000_000,
    "columns": 20_000,
    "series": 10_000,
    "values": 500_000_000,
    "spreadsheet cells": 50_000_000,
}


def check_limit(where: str, what: str, amount: int) -> None:
    """Refuse an ``amount`` beyond the limit on ``what``."""
    if amount > LIMITS[what]:
        raise InputError(
            f"{where}: {amount:,} {what} are too many; the limit is {LIMITS[what]:,}. "
            "Use a shorter period or fewer series."
        )
