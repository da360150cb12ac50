"""Collect what a table's time columns say before any zone applies, and settle their dates."""

import dataclasses
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.errors import InputError, warn
from reserve_learning.names import words
from reserve_learning.reading.numbers import YES
from reserve_learning.reading.options import Options
from reserve_learning.reading.steps import describe_step
from reserve_learning.reading.table import Table
from reserve_learning.reading.time_columns import TimeColumns, heading
from reserve_learning.reading.timestamps import (
    Clock,
    Stamps,
    date_readings,
    read_clocks,
    read_stamps,
)
from reserve_learning.reading.timezones import DAY, HOUR, NO_TIME, both_readings

_FLAGGED = YES | {"x", "dst"}


@dataclass
class WallClock:
    """Times as written. The arrays have an entry for each row.

    Attributes:
        date: An index into ``dates``.
        time: Nanoseconds since midnight; ``NO_TIME`` where the row has no readable time.
        label: An index into ``labels``, the zones and offsets in the cells.
        marked: Flagged in a way that tells the passes of a repeated hour apart.
        within: Nanoseconds into the hour, where a further column gives them.
        end_dates: The distinct dates on which ranges end.
        clocks: The distinct times of day.
        counted: The length of the numbered hours or periods; 0 for clock times.
    """

    date: np.ndarray
    time: np.ndarray
    label: np.ndarray
    marked: np.ndarray
    within: np.ndarray | None
    dates: list[str]
    labels: list[str]
    end_dates: list[str]
    clocks: list[Clock]
    counted: int

    def take(self, rows: np.ndarray) -> "WallClock":
        """Keep these rows."""
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **arrays)


def read_wall_clock(table: Table, columns: TimeColumns, options: Options) -> WallClock:
    """Read the time columns."""
    stamps = read_stamps(*_date_levels(table, columns))
    date, counted = stamps.date, 0
    if columns.clock is not None:
        if len(columns.date) == 1:  # a date may be given only in the first row of its day
            codes, cells = table.levels(columns.date[0])
            given = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)[codes]
            date = date[np.maximum.accumulate(np.where(given, np.arange(len(date)), 0))]
        stamps, counted = _with_clock_column(table, columns, stamps, options)
    elif "" in stamps.dates:
        stamps = _under_date_headings(table, columns.date[0], stamps)
        date = stamps.date
    time = stamps.field("time")
    time[np.array([not text for text in stamps.dates])[date]] = NO_TIME
    if not counted:
        time[time > DAY] = NO_TIME
    labels, label = np.unique([clock.label for clock in stamps.clocks], return_inverse=True)
    label, names = label.astype(np.int32)[stamps.clock], labels.tolist()
    if columns.zone is not None and not any(names):
        label, cells = table.levels(columns.zone)
        names = [re.sub(r"^(?=\d)", "+", cell) for cell in cells.to_pylist()]
    marked = stamps.field("marked")
    if columns.flag is not None:
        codes, cells = table.levels(columns.flag)
        marked |= np.array([cell.lower() in _FLAGGED for cell in cells.to_pylist()])[codes]
    within = None
    if columns.part is not None:
        step = options.known_step if time.min() == time.max() else None  # the hour may not be over
        within = _within_hour(table, columns.part, columns.kinds[columns.part], step, options)
        time[within < 0] = NO_TIME
    texts = stamps.dates, names, stamps.end_dates
    return WallClock(date, time, label, marked, within, *texts, stamps.clocks, counted)


def _date_levels(table: Table, columns: TimeColumns) -> tuple[np.ndarray, pa.Array]:
    """Return the dates as text, also where they are three numbers or a count of days."""
    if len(columns.date) == 3:
        year, month, day = (whole_numbers(table, column) for column in columns.date)
        year = np.where((year >= 0) & (year < 100), year + 2000, year)
        packed = np.where(
            np.minimum(np.minimum(year, month), day) < 0, 0, (year * 100 + month) * 1000 + day
        )
        codes, distinct = pd.factorize(packed)
        return codes, pa.array([f"{n // 100_000}-{n // 1000 % 100}-{n % 1000}" for n in distinct])
    codes, cells = table.levels(columns.date[0])
    if columns.kinds[columns.date[0]] != "number":
        return codes, cells
    numbers = pd.to_numeric(cells.to_pandas().str.replace(",", "."), errors="coerce").to_numpy()
    usual = np.nanmedian(numbers)
    if usual < 1e6:  # a spreadsheet's days since 1900
        seconds, zone = np.round((numbers - 25_569) * 1440) * 60, None
    else:
        seconds, zone = np.round(numbers / (1000 if usual > 1e11 else 1)), "UTC"
    fits = (seconds > 0) & (seconds < 7e9)
    times = pa.array(
        np.where(fits, seconds, 0).astype(np.int64), pa.timestamp("s", zone), mask=~fits
    )
    return codes, pc.fill_null(times.cast(pa.string()), "")


def _under_date_headings(table: Table, column: int, stamps: Stamps) -> Stamps:
    """Read a column in which a date heads the clock times of its day; leave others alone."""
    dated = stamps.date != stamps.dates.index("")
    if dated.mean() > 0.5 or not dated.any():
        return stamps
    codes, cells = table.levels(column)
    texts = [cell if re.match(r"\d\d?:", cell) else "?" for cell in cells.to_pylist()]
    clocks = read_clocks(texts, dated=False)
    if not any(clock.written for clock in clocks):
        return stamps
    heads = np.maximum.accumulate(np.where(dated, np.arange(len(dated)), 0))
    return dataclasses.replace(stamps, date=stamps.date[heads], clock=codes, clocks=clocks)


def whole_numbers(table: Table, column: int) -> np.ndarray:
    """Return a column of small counts, with -1 for any other cell."""
    codes, cells = table.levels(column)
    found = [re.fullmatch(r"(\d{1,4})(?:[.,]0+)?", cell) for cell in cells.to_pylist()]
    return np.array([int(match[1]) if match else -1 for match in found])[codes]


def _with_clock_column(
    table: Table, columns: TimeColumns, stamps: Stamps, options: Options
) -> tuple[Stamps, int]:
    """Take the time of day from its own column. Also return the length of what it counts."""
    assert columns.clock is not None
    kind = columns.kinds[columns.clock]
    if kind == "period":
        numbers = whole_numbers(table, columns.clock)
        length = _period_length(table, columns.clock, numbers, options, len(stamps.dates))
        codes, distinct = pd.factorize(numbers)
        clocks = [Clock(int(n) * length, True) if n >= 0 else Clock() for n in distinct]
        return dataclasses.replace(stamps, clock=codes, clocks=clocks), length
    codes, cells = table.levels(columns.clock)
    texts = [re.sub(r"(?i)^h(?:our)? ?(?=\d)|[.,]0$", "", cell) for cell in cells.to_pylist()]
    if kind == "clock" and all(re.fullmatch(r"\d*|\D+", text) for text in texts):
        texts = [text.zfill(4) if text.isdigit() else text for text in texts]
    clocks = [clock if clock.written else Clock() for clock in read_clocks(texts, dated=False)]
    numbered = kind == "hour" or any(clock.time == 25 * HOUR for clock in clocks)
    return dataclasses.replace(stamps, clock=codes, clocks=clocks), HOUR * numbered


def _period_length(
    table: Table, column: int, numbers: np.ndarray, options: Options, days: int
) -> int:
    """Tell the length of a period from how many a day has."""
    count = int(numbers.max()) + int((numbers == 0).any())
    length = next((HOUR // n for n in (1, 2, 4, 6, 12) if count in (23 * n, 24 * n, 25 * n)), None)
    half_hours = length == HOUR and "settlement" in words(heading(table, column))
    if half_hours and (numbers == numbers.max()).sum() == 1:
        length = None
    known = options.known_step if days == 1 or length is None else None  # the day may not be over
    if known and count * known <= DAY + HOUR:
        if length not in (None, known):
            warn(
                f"{table.where}: '{table.names[column]}' counts up to {count}, as a whole day of "
                f"longer periods would. Took each to last {describe_step(known)}, as in training."
            )
        return known
    if length:
        return length
    raise InputError(
        f"{table.where}: column '{table.names[column]}' counts up to {count}, which is no whole "
        "day, so the length of a period is unknown. Export whole days; or, if another column "
        f"gives the time, {options.hint('time', '[DATE,TIME]')}."
    )


def _within_hour(
    table: Table, column: int, kind: str, step: int | None, options: Options
) -> np.ndarray:
    numbers = whole_numbers(table, column)
    if kind == "minute" or (numbers.max() > 12 and not (numbers[numbers > 0] % 5).any()):
        return numbers * (HOUR // 60)
    count = max(int(numbers.max()), HOUR // (step or HOUR) * (numbers.max() > 0))
    if count <= 1:
        return np.minimum(numbers, 0)
    if count not in (2, 4, 6, 12) or (numbers == 0).any():
        raise InputError(
            f"{table.where}: column '{table.names[column]}' does not count the intervals of an "
            "hour from 1 to 2, 4, 6 or 12. Name only the other columns: "
            f"{options.hint('time', '[DATE,HOUR]')}."
        )
    return (numbers - 1) * (HOUR // count)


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
