"""Read time series as a portal or a spreadsheet saved them."""

from collections.abc import Mapping, Sequence

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.names import listed
from reserve_learning.reading.files.paths import Paths
from reserve_learning.reading.gate import Gate
from reserve_learning.reading.options import Options
from reserve_learning.reading.series.catalog import Catalog, check_row_filters, empty_series
from reserve_learning.reading.series.picks import Picks, sought_names
from reserve_learning.reading.series.totals import find_totals


def read_series(
    path: Paths,
    timezone: str | None = None,
    *,
    columns: Picks | None = None,
    rows: Mapping[str, object] | None = None,
    time: str | Sequence[str] | None = None,
    label: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    unit: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    gate: Gate | str | None = None,
) -> pd.DataFrame:
    """Read series from CSV, TSV, Excel or Parquet files, wide or long, packed or not.

    Most files need no option. Where one is ambiguous, the error names the option to set.

    Args:
        path: A file, a folder, a glob, or a list of them.
        timezone: The zone of times that name none: an IANA name, or an offset such as
            ``UTC+10``. Offsets and zones in the file take precedence.
        columns: The series to read: a list of names, or a mapping from new name to name in the
            file. A name may differ in case and spacing, lack the unit, or be a unique part.
            A number that is no name is a column's position, counted from 1.
        rows: Keep only the rows with these cells: ``{"Model": "A"}``, or a list of cells.
        time: The column or columns that hold the time.
        label: Whether a time is the ``start`` or the ``end`` of its interval.
        date_order: ``dmy``, ``mdy`` or ``ymd``.
        decimal: ``point`` or ``comma``.
        missing: Further words or numbers that stand for a gap.
        unit: Convert to MW from ``kW``, ``GW``, ``MWh``, ``kWh`` or ``GWh``, or from what each
            ``header`` says. By default numbers stay as written, with a note if they are not MW.
        duplicates: Keep the ``first`` or the ``last`` of differing values for one time.
        sheet: The one sheet of a workbook to read.
        encoding: The code page of files that are not Unicode.
        gate: When reserves are set: ``10:00``, local time on the day before, or a lead such as
            ``6h``. Each interval takes its latest issue published by then, or is left out.
            Series that are named as actuals are not affected.

    Returns:
        Floats, with NaN for gaps, indexed by the sorted starts of the intervals in UTC.
        ``.attrs["notes"]`` says what was read, assumed and left out. ``.attrs["timezone"]`` is
        the local zone, if one was given or the files show one. ``.attrs["totals"]`` names any
        series that only add up others; a ``History`` does not count them twice.

    Raises:
        InputError: With the file, the line, the cause and the remedy.
    """
    options = Options(
        timezone, time, label, date_order, decimal, missing, unit, duplicates, sheet, encoding, rows
    )
    options.picks = sought_names(columns)
    notes: list[str] = []
    catalog = Catalog(path, options, notes)
    check_row_filters([catalog])
    series = catalog.picked(columns)
    frame = catalog.read(series, gate=None if gate is None else Gate.parse(gate))
    if columns is None and (empty := empty_series(frame)):
        if len(empty) == frame.shape[1]:
            raise InputError(f"{catalog.where}: has times but no values. Export it again.")
        frame = frame.drop(columns=empty)
        notes.append(
            f"{catalog.where}: left out {len(empty)} series with no values: {listed(empty)}."
        )
    if columns is None and (totals := find_totals(frame)):
        notes += [f"{catalog.where}: '{name}' is {total}." for name, total in totals.items()]
        frame.attrs["totals"] = tuple(totals)
    if options.timezone:
        frame.attrs["timezone"] = options.timezone
    frame.attrs["notes"] = (catalog.describe(frame), *notes)
    return frame
