"""Settle whether 01/02/2024 is in January or in February, or refuse to."""

import re

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.reading.cells.raw_table import Table
from reserve_learning.reading.cells.timestamps import DAY, date_readings
from reserve_learning.reading.options import Options
from reserve_learning.reading.times.wall_clock import WallClock
from reserve_learning.reading.timezones import HOUR, both_readings


def midnights(
    table: Table,
    written: WallClock,
    zone: str | None,
    options: Options,
    notes: list[str],
    near: np.ndarray | None = None,
) -> np.ndarray:
    """Return each row's midnight on the wall clock: in doubt, the one closest to ``near``."""
    present = pd.unique(written.date)
    texts = [written.dates[code] for code in present]

    def place(index: int) -> str:
        return f"{table.place(int(np.argmax(written.date == present[index])))}: '{texts[index]}'"

    readings = [date_readings(text) for text in texts]
    orders = [options.date_order] if options.date_order else ["dmy", "mdy", "ymd"]
    for index, reading in enumerate(readings):
        if not reading:
            raise InputError(f"{place(index)} is not a date. Correct it.")
        fitting = [order for order in orders if order in reading]
        if not fitting:
            raise InputError(
                f"{place(index)} does not fit the order '{orders[0]}' of day, month and year that "
                f"{'date_order sets' if options.date_order else 'the dates before it have'}. "
                f"Write all dates in one order, or correct {options.scope}.date_order."
            )
        orders = fitting
    days = {}
    for order in orders:
        days[order] = np.zeros(len(written.dates), dtype=np.int64)
        days[order][present] = [reading[order] for reading in readings]
    unclear = [i for i, reading in enumerate(readings) if len({reading[o] for o in orders}) > 1]
    if not unclear:
        if near is None and len(orders) == 1:
            options.shown("date_order", orders[0])
        return days[orders[0]][written.date]
    if near is not None:
        rows = [each[written.date] for each in days.values()]
        return min(rows, key=lambda each: np.median(np.abs(each / DAY - near / DAY)))
    chosen, reason = _by_evidence(days, present, written, texts[unclear[0]], zone, options)
    meanings = {key: f"{pd.Timestamp(readings[unclear[0]][key]):%d %B %Y}" for key in orders}
    if chosen is None:
        raise InputError(
            f"{place(unclear[0])} is ambiguous: it may be "
            f"{' or '.join(dict.fromkeys(meanings.values()))}. Say whether the day or the month "
            f"comes first: {options.hint('date_order', ' or '.join(orders))}."
        )
    if reason:
        notes.append(
            f"{table.where}: read '{texts[unclear[0]]}' as {meanings[chosen]}, since {reason}; "
            f"otherwise {options.hint('date_order', next(o for o in orders if o != chosen))}."
        )
    return days[options.shown("date_order", chosen)][written.date]


def _by_evidence(
    days: dict[str, np.ndarray],
    present: np.ndarray,
    written: WallClock,
    text: str,
    zone: str | None,
    options: Options,
) -> tuple[str | None, str]:
    """Return the order that the rest of the file points to, and the reason worth telling."""
    known = options.known.get("date_order")
    if "dmy" in days and known not in days and re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d+", text):
        return "dmy", ""  # no locale puts the month first between points
    if len(written.time) > len(present) and np.ptp(written.time):
        ends = [date_readings(each) for each in written.end_dates]
        runs = {}
        for key, each in days.items():
            dates = np.unique([*each[present], *(end[key] for end in ends if key in end)])
            runs[key] = int((np.diff(dates) == DAY).sum())
        best = [key for key in days if runs[key] == max(runs.values())]
        if len(best) == 1:
            return best[0], "only then do the days follow one another"
        days = {key: days[key] for key in best}
    if known in days:
        return known, ""
    if "/" in text and len(days) > 1:
        days = {key: each for key, each in days.items() if key != "ymd"}
        if len({each[present].tobytes() for each in days.values()}) == 1:
            return next(iter(days)), "the year usually comes last"
    if zone is not None:
        changing = [key for key, each in days.items() if _shows_clock_change(each, written, zone)]
        if len(changing) == 1:
            return changing[0], f"its hours show that day's clock change in {zone}"
    american = zone is None or zone.startswith(("UTC", "America/", "US/"))
    if "mdy" in days and american and any(clock.twelve for clock in written.clocks):
        return "mdy", "dates with AM and PM put the month first"
    return None, ""


def _shows_clock_change(days: np.ndarray, written: WallClock, zone: str) -> bool:
    """Tell whether some day has 23 or 25 hours both in the zone and in the file."""
    for code in pd.unique(written.date):
        first, _ = both_readings(days[code] + np.array([0, DAY]), zone)
        change = int(first[1] - first[0] - DAY)
        if abs(change) != HOUR:
            continue
        times, counts = np.unique(written.time[written.date == code], return_counts=True)
        hours = len(np.unique(times // HOUR))
        if change > 0 and len(np.unique(written.label[written.date == code])) > 1:
            return True
        if change > 0 and (
            hours == 25 or counts[times <= 4 * HOUR].max(initial=0) == 2 * counts.min()
        ):
            return True
        if change < 0 and hours == 23:
            return True
    return False
