"""The one place where files become tables, whatever their type, packing and encoding."""

from collections.abc import Iterator, Sequence

from reserve_learning.errors import InputError
from reserve_learning.reading.cells.raw_table import NoTableError, Table
from reserve_learning.reading.files.encodings import refuse_foreign, to_utf8
from reserve_learning.reading.files.paths import Paths, contents, find_files
from reserve_learning.reading.limits import check_limit
from reserve_learning.reading.options import Options
from reserve_learning.reading.tables import workbooks
from reserve_learning.reading.tables.delimited import read_delimited
from reserve_learning.reading.tables.record_types import has_record_types, read_records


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
        if data.startswith(workbooks.PARQUET_START):
            yield workbooks.read_parquet(name, data)
            return
        if data.startswith(workbooks.WORKBOOK_STARTS):
            sheets = workbooks.read_sheets(name, data, options.sheet, notes)
        elif workbooks.MARKUP.match(data := to_utf8(name, data, options, notes)):
            sheets = workbooks.read_markup(name, data.decode(), options.sheet)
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
                yield workbooks.sheet_table(where, rows, expected)
            except InputError as error:  # a cover sheet, or remarks
                yield NoTableError(str(error))
        if where is None:
            raise NoTableError(f"{name}: is empty. Export it again.")
    except NoTableError as error:
        yield error
