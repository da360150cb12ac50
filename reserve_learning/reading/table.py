"""A table whose cells are still as written, and that knows where each row came from."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reserve_learning.errors import InputError
from reserve_learning.names import and_more, name_key

PADDING = " \t\n\x00\u00a0\u202f\u200b\u3000"
SHEET = ", sheet "  # between a file and its sheet, in the name of a source
_SAMPLE = 200


class NoTableError(InputError):
    """A file or sheet holds no data, which is no obstacle if others do."""


@dataclass
class Table:
    """Named columns of one file or sheet, or of several with the same header.

    Attributes:
        names: The header, trimmed. A name may be blank or repeated.
        hints: What further header rows say about each column, such as its unit.
        columns: Text, or numbers where the file stores them as such.
        separator: The delimiter; empty for a spreadsheet or Parquet file.
        title: The text above the header.
        sources: The names of the files or sheets.
        source: (n,) each row's index into ``sources``.
        lines: (n,) each row's line in its source.
        surplus: (n,) how many more cells than the header a row has; negative for fewer.
    """

    names: list[str]
    hints: list[str]
    columns: list[pa.ChunkedArray]
    separator: str
    title: str
    sources: list[str]
    source: np.ndarray
    lines: np.ndarray
    surplus: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def where(self) -> str:
        """Name the table in a message."""
        more = len(self.sources) - 1
        return self.sources[0] + (f" and {more:,} more" if more else "")

    def place(self, row: int) -> str:
        """Name a row in a message."""
        word = "line" if self.separator else "row"
        return f"{self.sources[self.source[row]]}, {word} {self.lines[row]}"

    def cells(self, column: int, rows: Iterable[int]) -> list[str]:
        """Return a few cells as trimmed text."""
        cells = self.columns[column]
        few = [cells[int(row)].as_py() for row in rows]
        return ["" if cell is None else str(cell).strip(PADDING) for cell in few]

    def row(self, row: int) -> list[str]:
        """Return one row as trimmed text."""
        return [self.cells(column, [row])[0] for column in range(len(self.names))]

    def sample(self, column: int) -> list[str]:
        """Return the filled cells among some from all over a column."""
        # Multiples of the golden ratio fall in step with no daily rhythm.
        shares = np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1
        rows = (
            np.unique((shares * len(self)).astype(int)) if len(self) > _SAMPLE else range(len(self))
        )
        return [cell for cell in self.cells(column, rows) if cell]

    def levels(self, column: int) -> tuple[np.ndarray, pa.Array]:
        """Return each row's index into the column's distinct cells, and those as trimmed text."""
        cells = self.columns[column]
        distinct = pc.unique(cells)
        return pc.index_in(cells, distinct).to_numpy(), as_text(distinct)

    def take(self, rows: np.ndarray) -> "Table":
        """Keep these rows, given in ascending order."""
        if len(rows) and (np.diff(rows) == 1).all():  # without a copy
            columns = [cells.slice(rows[0], len(rows)) for cells in self.columns]
        else:
            kept = pa.array(np.bincount(rows, minlength=len(self)) > 0)
            columns = [cells.filter(kept) for cells in self.columns]
        return dataclasses.replace(
            self,
            columns=columns,
            source=self.source[rows],
            lines=self.lines[rows],
            surplus=self.surplus[rows],
        )

    def check_widths(self, notes: list[str]) -> None:
        """Refuse rows with more cells than the header, and note those with fewer."""
        if (self.surplus > 0).any():
            raise InputError(
                f"{self.place(int(np.argmax(self.surplus > 0)))}: the row has more cells than the "
                "header has names. Name every column, and quote cells that contain the separator, "
                "such as numbers with a comma."
            )
        if len(short := np.flatnonzero(self.surplus < 0)):
            notes.append(
                f"{self.place(short[0])}: has fewer cells than the header"
                f"{and_more(len(short), 'such row')}; took the last columns for blank."
            )


def as_text(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Spell cells as trimmed text, with an empty string for a blank."""
    return pc.utf8_trim(pc.fill_null(cells.cast(pa.string()), ""), PADDING)


def stack(tables: list[Table]) -> list[Table]:
    """Join the tables that have the same columns, so that each helps to read the others."""
    alike: dict[object, list[Table]] = {}
    for table in tables:
        order = _by_name(table)
        columns = [(name_key(table.names[i]), table.hints[i], table.columns[i].type) for i in order]
        alike.setdefault((table.separator, *columns), []).append(table)
    return [group[0] if len(group) == 1 else _joined(group) for group in alike.values()]


def _by_name(table: Table) -> list[int]:
    return sorted(range(len(table.names)), key=lambda column: name_key(table.names[column]))


def _joined(tables: list[Table]) -> Table:
    first = tables[0]
    chunks: list[list[pa.Array]] = [[] for _ in first.names]
    targets = _by_name(first)
    for table in tables:
        for target, column in zip(targets, _by_name(table), strict=True):
            chunks[target] += table.columns[column].chunks
    return dataclasses.replace(
        first,
        columns=[
            pa.chunked_array(c, like.type) for c, like in zip(chunks, first.columns, strict=True)
        ],
        sources=[table.sources[0] for table in tables],
        source=np.repeat(np.arange(len(tables), dtype=np.int32), [len(t) for t in tables]),
        lines=np.concatenate([table.lines for table in tables]),
        surplus=np.concatenate([table.surplus for table in tables]),
    )
