"""Split reports whose lines start with a record type, as AEMO's do, into their tables.

``C`` starts a comment, ``I`` a header and ``D`` a row. Three more cells name the table.
"""

import dataclasses
import re
from collections.abc import Iterator

from reserve_learning.names import find_name
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.tables.delimited import read_delimited
from reserve_learning.reading.tables.workbooks import SHEET

_HEADER = re.compile(rb'(?m)^"?I"?([,;\t])"?(\w+)"?\1"?(\w*)"?\1"?\d+"?\1')
_TAGS = 4
RECORDS_TITLE = "C, I and D rows"


def has_record_types(data: bytes) -> bool:
    """Tell whether text is such a report."""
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
