"""Turn files into tables, whatever their type: text, workbooks, web pages or Parquet."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed
from reserve_learning.reading.headers import HEAD_ROWS, Rows, find_header
from reserve_learning.reading.options import Options, check_limit
from reserve_learning.reading.paths import Paths, contents, find_files
from reserve_learning.reading.table import SHEET, NoTableError, Table
from reserve_learning.reading.text import (
    has_record_types,
    read_delimited,
    read_records,
    refuse_foreign,
    to_utf8,
)

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET_START = b"PAR1"
_MARKUP = re.compile(rb"(?is)\s*(?:<[!?a-z].*?)?<(?:ss:)?table\b")


def load_tables(
    paths: Paths, options: Options, notes: list[str], expected: Sequence[str] = ()
) -> Iterator[Table | NoTableError]:
    """Yield a table for each file, archive member and sheet, or the reason why it has none."""
    rows = 0
    for name, data in contents(find_files(paths, notes), notes):
        for table in _tables_in(name, data, options, notes, expected):
            rows += len(table) if isinstance(table, Table) else 0
            check_limit(name, "rows", rows)
            yield table


def _tables_in(
    name: str, data: bytes, options: Options, notes: list[str], expected: Sequence[str]
) -> Iterator[Table | NoTableError]:
    try:
        if data.startswith(_PARQUET_START):
            yield _read_parquet(name, data)
            return
        if data.startswith(_WORKBOOK_STARTS):
            sheets = _read_sheets(name, data, options.sheet, notes)
        elif _MARKUP.match(data := to_utf8(name, data, options, notes)):
            sheets = _read_markup(name, data.decode(), options.sheet)
        else:
            refuse_foreign(name, data)
            if has_record_types(data):
                yield from read_records(name, data, options.sheet, notes)
            else:
                yield read_delimited(name, data, expected, notes)
            return
        where = None
        for where, rows in sheets:
            try:
                yield _sheet_table(where, rows, expected)
            except InputError as error:  # a cover sheet, or remarks
                yield NoTableError(str(error))
        if where is None:
            raise NoTableError(f"{name}: is empty. Export it again.")
    except NoTableError as error:
        yield error


def _read_sheets(
    name: str, data: bytes, sheet: str | None, notes: list[str]
) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the cells, as text, of the chosen sheet or of each visible one."""
    try:
        _check_extent(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        titles = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            titles = [find_name(sheet, book.sheet_names, what="sheet", where=name, partial=True)]
        elif hidden := [each.name for each in sheets if each.name not in titles]:
            notes.append(f"{name}: skipped the hidden sheets {listed(hidden)}.")
        for title in titles:
            cells = book.get_sheet_by_name(title)
            if cells.end is not None:
                check_limit(name, "spreadsheet cells", (cells.end[0] + 1) * (cells.end[1] + 1))
                left = cells.start[1] if cells.start else 0
                rows = cells.to_python(skip_empty_area=False)
                where = f"{name}{SHEET}{title}" if len(sheets) > 1 else name
                yield where, [[_spell(cell) for cell in row[left:]] for row in rows]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name}: is no workbook, or is damaged or locked with a password ({error}). Save it "
            "again as .xlsx or CSV."
        ) from error


def _check_extent(name: str, data: bytes) -> None:
    """Refuse a sheet with a stray cell far out, before room is made for all cells up to it."""
    if not data.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            with archive.open(member) as file:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', file.read(4096))
            if extent:
                width = sum((c - 64) * 26**power for power, c in enumerate(extent[1][::-1]))
                check_limit(name, "spreadsheet cells", width * int(extent[2]))


def has_percent_formats(data: bytes) -> bool:
    """Tell whether a file is a workbook that may show some of its numbers as percentages."""
    if not data.startswith(b"PK"):
        return data.startswith(_WORKBOOK_STARTS)
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in {"xl/styles.xml", "content.xml"} & set(archive.namelist()):
        styles = re.sub(rb"(?s)<cellStyleXfs.*</cellStyleXfs>", b"", archive.read(member))
        return bool(re.search(rb'numFmtId="(?:9|10)"|formatCode="[^"]*%|"percentage"', styles))
    return True


class _Markup(HTMLParser):
    """Collects the tables of HTML, or of Excel's XML, which portals often save as ``.xls``."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.tables: list[Rows] = []
        self._name, self._column, self._in_cell = name, 0, False
        self.open: list[Rows] = []
        self._spans: dict[int, tuple[int, int]] = {}  # by column: the first row and how many

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        counts = {
            k.removeprefix("ss:"): int(v) for k, v in attrs if v and re.fullmatch(r"\d{1,4}", v)
        }
        tag = tag.removeprefix("ss:")
        if tag == "table":
            self.open.append([])
            self.tables.append(self.open[-1])
            self._spans, self._in_cell = {}, False
        elif self.open and tag in ("tr", "row"):
            self.open[-1].append([])
            self._in_cell = False
        elif self.open and self.open[-1] and tag in ("td", "th", "cell"):
            rows, row = self.open[-1], self.open[-1][-1]
            while (span := self._spans.get(len(row))) and len(rows) <= sum(span):
                row.append(rows[span[0]][len(row)])
            row += [""] * (counts.get("index", 0) - 1 - len(row))
            self._column, self._in_cell = len(row), True
            width = max(counts.get("colspan", 1), counts.get("mergeacross", 0) + 1)
            for column in range(len(row), len(row) + width):
                self._spans[column] = (len(rows) - 1, counts.get("rowspan", 1))
            row += [""] * width
            check_limit(self._name, "spreadsheet cells", len(row) * len(rows))
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        tag = tag.removeprefix("ss:")
        self._in_cell &= tag not in ("td", "th", "cell", "table")
        if tag == "table" and self.open:
            self.open.pop()
            self._spans = {}

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self.open[-1][-1][self._column] += data


def _read_markup(name: str, text: str, sheet: str | None) -> Iterator[tuple[str, Rows]]:
    """Yield the tables of a page. If there are several, they count as sheets 1, 2 and so on."""
    page = _Markup(name)
    page.feed(text)
    if page.open:
        raise InputError(f"{name}: is cut off inside a table. Fetch it again.")
    tables = {str(n): rows for n, rows in enumerate((t for t in page.tables if len(t) > 1), 1)}
    if not tables:
        raise InputError(f"{name}: is a web page with no table, perhaps an error page. Check it.")
    several = len(tables) > 1
    for title in (
        [find_name(sheet, tables, what="sheet", where=name)] if sheet and several else tables
    ):
        width = max(map(len, tables[title]))
        rows = [
            [" ".join(cell.split()) for cell in row] + [""] * (width - len(row))
            for row in tables[title]
        ]
        yield f"{name}{SHEET}{title}" if several else name, rows


def _spell(cell: object) -> str:
    """Write a typed cell as text that can be read in only one way."""
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        text = repr(cell)
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # not 1.234
    if isinstance(cell, date) and cell.year <= 1900:  # the clock time 24:00
        return "24:00:00"
    if isinstance(cell, datetime):
        return f"{cell + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _sheet_table(name: str, rows: Rows, expected: Sequence[str]) -> Table:
    """Find the table in a sheet."""
    header = find_header(name, rows[:HEAD_ROWS], expected)
    body = rows[header.start :]
    if not body:
        raise NoTableError(f"{name}: has a header but no rows of data. Export it again.")
    columns = [
        pa.chunked_array([[cell or None for cell in cells]], pa.string())
        for cells in zip(*body, strict=True)
    ]
    return _table(name, header.names, header.hints, columns, header.title, header.start)


def _read_parquet(name: str, data: bytes) -> Table:
    """Read a Parquet file. Numbers stay numbers, and all else becomes text."""
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_limit(name, "rows", about.num_rows)
        check_limit(name, "columns", about.num_columns)
        check_limit(name, "values", about.num_rows * about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_limit(name, "bytes", sum(group.total_byte_size for group in groups))
        stored = file.read(use_threads=False)
        columns = [_plain_column(column) for column in stored.columns]
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{name}: is a damaged Parquet file, or has nested columns ({str(error)[:100]}). "
            "Write it again as a flat table."
        ) from error
    if not stored.num_rows:
        raise NoTableError(f"{name}: has no rows of data. Export it again.")
    names = [re.sub(r"^__index_level_\d+__$", "", each).strip() for each in stored.column_names]
    zones = [getattr(column.type, "tz", None) or "" for column in stored.columns]
    return _table(name, names, zones, columns, "", 0)


def _plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_integer(column.type):
        return column
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.float64())
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("ms", column.type.tz), safe=False)
    return column.cast(pa.string())


def _table(
    name: str, names: list[str], hints: list[str], columns: list[pa.Array], title: str, start: int
) -> Table:
    zeros = np.zeros(len(columns[0]), dtype=np.int32)
    lines = np.arange(len(zeros), dtype=np.int32) + start + 1
    return Table(names, hints, columns, "", title, [name], zeros, lines, zeros)
