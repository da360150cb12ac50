"""Split delimited text into a table, or a report of record types into several."""

import csv
import dataclasses
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from reserve_learning.errors import InputError
from reserve_learning.names import find_name
from reserve_learning.reading.headers import HEAD_ROWS, Rows, find_header, kind_of
from reserve_learning.reading.options import check_limit
from reserve_learning.reading.table import PADDING, SHEET, NoTableError, Table

_SEPARATORS = "\t;,|"
_HEAD_BYTES = 2**21
_MOST_LINES_IN_A_CELL = 20
_HEADER = re.compile(rb'(?m)^"?I"?([,;\t])"?(\w+)"?\1"?(\w*)"?\1"?\d+"?\1')
_TAGS = 4
RECORDS_TITLE = "C, I and D rows"


def read_delimited(name: str, data: bytes, expected: Sequence[str], notes: list[str]) -> Table:
    """Read UTF-8 text whose lines end in a line feed."""
    breaks = data.count(b"\n")
    check_limit(name, "rows", breaks)
    head = _head(name, data)
    separator = _separator(name, head)
    if separator is None:  # each line was saved as one quoted cell
        unwrapped = re.sub(rb'(?m)^"(.*)"[;,]*$', lambda m: m[1].replace(b'""', b'"'), data)
        if unwrapped == data:
            raise NoTableError(
                f"{name}: has a single column. Separate columns with commas, semicolons or tabs."
            )
        return read_delimited(name, unwrapped, expected, notes)
    if any(f'{separator} "' in line for line in head):
        data = re.sub(f'(?<=[{separator}]) +(?="[^{separator}\n])'.encode(), b"", data)
        head = _head(name, data)
    rows, ends = _split(name, head, separator)
    header = find_header(name, rows, expected)
    skipped = ends[header.start - 1] if header.start else 0
    offset = sum(len(line.encode()) for line in head[:skipped])
    named = max((index + 1 for index, each in enumerate(header.names) if each), default=0)
    widths = Counter(len(row) for row in rows[header.start :] if len(row) > 1)
    width = max(widths, key=widths.__getitem__, default=named)
    end = _end_of_whole_rows(name, data, offset, separator, min(width, named), notes)
    body = pa.py_buffer(data)[offset:end]
    if not re.compile(rb"\S").search(data, offset, end):
        raise NoTableError(f"{name}: has a header but no rows of data. Export it again.")
    columns, counts = _parse(name, body, separator, width, len(header.names))
    lines = np.arange(skipped + 1, skipped + 1 + len(counts), dtype=np.int32)
    if breaks - skipped + (data[end - 1 : end] != b"\n") > len(lines):
        lines += _lines_within_cells(name, columns, lines, data.count(b'"', offset, end))
    surplus = np.where(counts < named, -1, 0).astype(np.int8)
    for extra in columns[len(header.names) :]:
        surplus[pc.fill_null(pc.match_substring_regex(extra, r"\S"), False).to_numpy()] = 1
    source = np.zeros(len(lines), dtype=np.int32)
    columns = columns[: len(header.names)]
    return Table(
        header.names, header.hints, columns, separator, header.title, [name], source, lines, surplus
    )


def _head(name: str, data: bytes) -> list[str]:
    lines = list(islice(io.BytesIO(data[:_HEAD_BYTES]), HEAD_ROWS))
    if not data[:_HEAD_BYTES].strip():
        raise NoTableError(f"{name}: is empty. Export it again.")
    check_limit(name, "columns", max(lines[0].count(each.encode()) for each in _SEPARATORS))
    if len(data) > _HEAD_BYTES and not lines[-1].endswith(b"\n"):
        lines.pop()
    return [line.decode() for line in lines]


def _split(name: str, lines: list[str], separator: str) -> tuple[Rows, list[int]]:
    """Return the rows in these lines, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=separator)
    rows, ends = [], []
    try:
        for row in reader:
            check_limit(name, "columns", len(row))
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{name}, line {ends[-1] + 1 if ends else 1}: a cell is far too long; perhaps a "
            "quotation mark is never closed. Correct it."
        ) from error
    return rows, ends


def _separator(name: str, head: list[str]) -> str | None:
    """Choose the separator that splits most lines alike, into the cleanest cells."""
    if head and (declared := re.fullmatch(r'"?sep=([\t;,|])"?[;,\t]*\n', head[0], re.IGNORECASE)):
        return declared[1]
    lines = head[:20] + head[20:][-20:]
    found = {}
    for separator in _SEPARATORS:
        rows = [row for row in _split(name, lines, separator)[0] if len(row) > 1]
        if rows:
            cells = [cell.strip(PADDING) for row in rows[-8:] for cell in row[:40]]
            clean = np.mean([kind_of(cell) in ("number", "date") for cell in cells])
            mixed = np.mean([any(each in cell for each in "\t;") for cell in cells])
            found[separator] = (len(rows), clean - mixed)
    most = max((count for count, _ in found.values()), default=0)
    common = [separator for separator, (count, _) in found.items() if count > most / 2]
    return max(common, key=lambda separator: found[separator][1], default=None)


def _end_of_whole_rows(
    name: str, data: bytes, offset: int, separator: str, width: int, notes: list[str]
) -> int:
    """Leave out a last line that was cut off in mid-row, since its last number may be too."""
    start = data.rfind(b"\n") + 1
    last = data[start:].decode()
    if start <= offset or not re.search(r"\d", last):
        return len(data)
    cells = _split(name, [last], separator)[0][0]
    previous = data[data.rfind(b"\n", 0, start - 1) + 1 : start].decode()
    full = len(_split(name, [previous], separator)[0][0]) >= width
    open_quote = last.count('"') % 2 and not previous.count('"') % 2
    if not open_quote and not (len(cells) < width and full):
        return len(data)
    notes.append(f"{name}: left out the last line, '{last[:40]}', which is incomplete or cut off.")
    return start


def _parse(
    name: str, body: pa.Buffer, separator: str, width: int, least: int
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Return ``least`` or more columns with a row for each record, and each record's length."""
    ragged: dict[int, str] = {}

    def keep(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(index) for index in range(width)]
    try:
        columns = pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        ).columns
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{name}: cannot be split into rows; perhaps a quotation mark is never closed "
            f"({str(error)[:100]}). Correct it."
        ) from error
    regular = len(columns[0])
    blank = pa.chunked_array([pa.nulls(regular, pa.string())])
    columns += [blank] * (least - width)
    counts = np.full(regular + len(ragged), width, dtype=np.int32)
    if not ragged:
        return columns, counts
    rows = [_split(name, [text], separator)[0][0] for text in ragged.values()]
    positions = np.array(list(ragged))
    counts[positions] = [len(row) for row in rows]
    # Whatever lies beyond the known columns goes into one more.
    known = len(columns)
    rows = [[*row[:known], *[""] * (known - len(row)), "".join(row[known:])] for row in rows]
    columns = [
        pa.chunked_array([*column.chunks, pa.array([cell or None for cell in cells], pa.string())])
        for column, cells in zip([*columns, blank], zip(*rows, strict=True), strict=True)
    ]
    if positions[0] < regular:
        order = np.insert(
            np.arange(regular), positions - np.arange(len(rows)), regular + np.arange(len(rows))
        )
        for index, column in enumerate(columns):
            columns[index] = column.take(order)
    return columns, counts


def _lines_within_cells(
    name: str, columns: list[pa.ChunkedArray], lines: np.ndarray, quotes: int
) -> np.ndarray:
    """Count the line breaks in quoted cells before each row. Too many mean a stray quote."""
    breaks = np.zeros(len(lines), dtype=np.int32)
    for column in columns:
        breaks += pc.fill_null(pc.count_substring(column, "\n"), 0).to_numpy()
    if breaks.max() > (0 if quotes % 2 else _MOST_LINES_IN_A_CELL):
        raise InputError(
            f"{name}, line {lines[breaks.argmax()]}: a quotation mark is never closed, so the "
            "lines below run into one cell. Close or remove it."
        )
    return np.cumsum(breaks, dtype=np.int32) - breaks


def has_record_types(data: bytes) -> bool:
    """Tell whether each line starts with a record type, as in AEMO's reports.

    ``C`` starts a comment, ``I`` a header and ``D`` a row. Three more cells name the table.
    """
    first = re.match(rb'(?:"?C"?[,;\t].*\n|\s*\n)*', data[:4096])
    return bool(first and _HEADER.match(data, first.end()))


def read_records(
    name: str, data: bytes, sheet: str | None, notes: list[str]
) -> Iterator[Table | NoTableError]:
    """Yield each table of a report. If there are several, they count as its sheets."""
    headers = list(_HEADER.finditer(data))
    titles = [f"{each[2].decode()} {each[3].decode()}".strip() for each in headers]
    several = len(set(titles)) > 1
    if several and sheet is not None:
        sheet = find_name(sheet, dict.fromkeys(titles), what="sheet", where=name, partial=True)
    ends = [*(each.start() for each in headers[1:]), len(data)]
    line, counted_to = 0, 0
    for header, title, end in zip(headers, titles, ends, strict=True):
        line, counted_to = line + data.count(b"\n", counted_to, header.start()), header.start()
        if several and sheet not in (None, title):
            continue
        text = re.sub(rb'(?m)^"?C"?[,;\t].*', b"", data[header.start() : end])
        try:
            table = read_delimited(f"{name}{SHEET}{title}" if several else name, text, (), notes)
        except NoTableError as error:
            yield error
            continue
        yield dataclasses.replace(
            table,
            names=table.names[_TAGS:],
            hints=table.hints[_TAGS:],
            columns=table.columns[_TAGS:],
            title=RECORDS_TITLE,
            lines=table.lines + line,
        )
