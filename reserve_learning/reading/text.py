"""Decode a text file, and split it into a table, or a report of record types into several."""

import codecs
import csv
import dataclasses
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from charset_normalizer import from_bytes

from reserve_learning.errors import InputError
from reserve_learning.names import find_name
from reserve_learning.reading.headers import HEAD_ROWS, Rows, find_header, kind_of
from reserve_learning.reading.options import Options, check_limit
from reserve_learning.reading.table import PADDING, SHEET, NoTableError, Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = ["cp1251", "cp1253"]
_EAST_ASIAN = ["cp932", "gb18030", "cp949", "cp950"]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_FOREIGN = (
    (rb"%PDF", "a PDF"),
    (rb"(?i)\s*<(?:!doctype\s+)?(?:html|head|body)", "a web page, perhaps an error page"),
    (rb"\s*<[?!]|\s*<[\w:]+[ >]\s*[<\w]", "XML"),
    (rb"""\s*(?:\[\s*)?\{\s*["']""", "JSON"),
    (rb"version https://git-lfs", "a Git LFS pointer"),
)
_JAPANESE = "日付 時刻 時間 需要 実績 予測 予想 電力 発電 太陽 風力 エリア 合計 供給"
_WORDS = {
    "cp932": _JAPANESE,
    "gb18030": "日期 时间 时刻 负荷 预测 实际 功率 风电 光伏 出力 电量 发电 用电 合计 温度 风速",
    "cp949": "날짜 일시 일자 시간 수요 전력 발전 예측 실적 태양 풍력 부하 합계 지역",
    "cp950": "日期 時間 負載 預測 實際 功率 風力 太陽 發電 用電 電力 合計",
    "euc_jp": _JAPANESE,
}
# The byte pairs of each standard's everyday characters, and of its punctuation.
_EVERYDAY = {
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}
_SEPARATORS = "\t;,|"
_HEAD_BYTES = 2**21
_MOST_LINES_IN_A_CELL = 20
_HEADER = re.compile(rb'(?m)^"?I"?([,;\t])"?(\w+)"?\1"?(\w*)"?\1"?\d+"?\1')
_TAGS = 4
RECORDS_TITLE = "C, I and D rows"


def to_utf8(name: str, data: bytes, options: Options, notes: list[str]) -> bytes:
    """Decode by the byte-order mark, else as UTF-8, else by ``encoding`` or a noted guess."""
    if data.startswith(b"%PDF"):
        refuse_foreign(name, data)
    if wide := _wide_encoding(data):
        data = _decode(name, data, wide, options).encode()
    head = data[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or head.count(0) > 2048:
        raise InputError(f"{name}: is not a text, Excel or Parquet file. Export it as CSV.")
    if not data.isascii() and not (data := data.replace(codecs.BOM_UTF8, b"")).isascii():
        try:
            data.decode()
            options.shown("encoding", "Unicode")
        except UnicodeDecodeError:
            data = _legacy(name, data, options, notes).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x00\x1a")


def refuse_foreign(name: str, data: bytes) -> None:
    """Name the type of a file that holds no table."""
    for pattern, kind in _FOREIGN:
        if re.match(pattern, data[:200]):
            raise InputError(f"{name}: is {kind}, not a table. Export it as CSV, Excel or Parquet.")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(name: str, data: bytes, encoding: str, options: Options) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        other = ", or correct the option encoding" if encoding == options.encoding else ""
        raise InputError(
            f"{name}: is cut off, or is not {encoding} text ({error}). Fetch it again{other}."
        ) from error


def _legacy(name: str, data: bytes, options: Options, notes: list[str]) -> str:
    if options.encoding:
        return _decode(name, data, options.shown("encoding", options.encoding), options)
    with suppress(UnicodeError, LookupError):  # the latter unless a code page is known
        text = data.decode(options.known.get("encoding", "none"))
        options.assumed("encoding", None)
        return text
    lines = [line for line in data[: 2**18].splitlines() if not line.isascii()][:200]
    sample = b"\n".join(lines)
    as_utf8 = sample.decode(errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", as_utf8))
    mostly_utf8 = len(re.findall("[^\x00-\x7f]", as_utf8)) >= 2 * strays
    # Western text has single accents; other scripts fill whole words with high bytes.
    script = re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?)*[\x80-\xff]{3}[\x40-\xff]*", sample)
    words = b" ".join(script)
    # Small letters, the bulk of an alphabet's text, lie at the top of its code page.
    alphabet = 2 * sum(byte >= 0xE0 for byte in words) > len(words)
    if encoding := _east_asian_page(sample, by_words_only=mostly_utf8 or alphabet):
        text = data.decode(encoding, "replace")
    elif mostly_utf8:
        encoding = "UTF-8 with stray cp1252 bytes"
        text = data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    else:
        pages = _ALPHABETS if alphabet else _ALPHABETS + _EAST_ASIAN
        guess = from_bytes(words, cp_isolation=pages).best() if words else None
        encoding = guess.encoding if guess else "cp1252"
        text = data.decode(encoding, "replace")
    options.shown("encoding", "Unicode" if encoding.startswith("UTF") else encoding)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text[: 2**18])
    notes.append(
        f"{name}: is not UTF-8; read it as {encoding}. If {repr(word[0]) if word else 'a name'} "
        f"looks wrong, {options.hint('encoding', 'cp1250')}."
    )
    return text


def _east_asian_page(sample: bytes, *, by_words_only: bool) -> str | None:
    """Return the code page in which the sample has the field's words, or everyday characters.

    Nearly any bytes are valid in all of them, and general detectors need whole sentences.
    """
    texts = {}
    for page in _WORDS:
        try:
            texts[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    hits = {page: sum(word in texts[page] for word in _WORDS[page].split()) for page in texts}
    if any(hits.values()):
        return max(hits, key=hits.__getitem__)
    for page in () if by_words_only else (each for each in _EVERYDAY if each in texts):
        letters = [each.encode(page) for each in texts[page] if not each.isascii()]
        everyday = sum(bool(re.fullmatch(_EVERYDAY[page], each, re.DOTALL)) for each in letters)
        if everyday >= 0.9 * len(letters) and re.search(r"[^\x00-\x7f]{2}", texts[page]):
            return page
    return None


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
