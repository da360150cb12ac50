"""What a page is made of. Every string here is plain text, which the templates escape.

A page holds all that it shows, and runs no script.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from reserve_learning.outputs import write_file
from reserve_learning.report.words import BLANK, amounts

INK, GREY, RULE, MISS = "#1c2530", "#7d8894", "#e3e7eb", "#d1261f"

# No red, which marks misses, and all dark enough to bear a white number.
COLOURS = (
    *("#56616e", "#b36b00", "#00806b", "#8a4fb0", "#6b7d00", "#0b62b8", "#b8407f"),
    *("#7a4a2b", "#00809e", "#3b3494", "#2e7d32", "#8c7340", "#6e2450", "#17404d"),
)


@dataclass(frozen=True)
class Key:
    """A mark and what it stands for: a method's numbered disc, or a line, dot or patch."""

    text: str
    colour: str
    mark: str = "disc"
    number: int | None = None


@dataclass(frozen=True)
class Cell:
    """One cell of a table.

    Attributes:
        detail: A second, smaller line.
        tone: A class of the style sheet.
        bar: The share of the cell's width to underline.
    """

    text: str
    detail: str = ""
    tone: str = ""
    bar: float | None = None


Entry: TypeAlias = str | Cell | Key
#: By heading. A heading's second line, after a newline, is its unit.
Columns: TypeAlias = dict[str, Iterable[Entry]]


@dataclass(frozen=True)
class Table:
    """A table whose first column names its rows. ``style`` is a class of the style sheet."""

    kind: ClassVar[str] = "table"
    title: str
    head: Sequence[Entry]
    rows: Sequence[Sequence[Entry]]
    caption: str = ""
    style: str = ""

    @classmethod
    def of(cls, title: str, columns: Columns, caption: str = "", style: str = "") -> Self:
        """From columns."""
        head = [Cell(text, unit) for text, _, unit in (name.partition("\n") for name in columns)]
        return cls(title, head, list(zip(*columns.values(), strict=True)), caption, style)


@dataclass(frozen=True)
class Panel:
    """One plot, as a data address, with the words that go around it."""

    title: str | Key
    source: str
    description: str
    note: str = ""


@dataclass(frozen=True)
class Gallery:
    """Panels that share a legend and a caption, and wrap to the width of the page."""

    kind: ClassVar[str] = "gallery"
    panels: Sequence[Panel]
    legend: Sequence[Key]
    caption: str
    style: str = ""


@dataclass(frozen=True)
class Paragraph:
    """Running text, and a list that follows it."""

    kind: ClassVar[str] = "paragraph"
    text: str
    points: Sequence[str] = ()


@dataclass(frozen=True)
class Folded:
    """Blocks that open on a click, and are always open in print."""

    kind: ClassVar[str] = "folded"
    title: str
    blocks: Sequence["Block"]


Block: TypeAlias = Table | Gallery | Paragraph | Folded


@dataclass(frozen=True)
class Section:
    """A part of the page. One with no blocks is left out."""

    anchor: str
    title: str
    blocks: Sequence[Block]


def with_bars(values: Iterable[float], least: int = 0) -> list[Cell]:
    """Numbers, each underlined in proportion to its size."""
    numbers = np.fromiter(values, dtype=float)
    sizes = np.abs(np.nan_to_num(numbers))
    shares = sizes / max(sizes.max(initial=0), 1e-6)
    texts = amounts(numbers, least=least)
    return [Cell(text, bar=share) for text, share in zip(texts, shares, strict=True)]


def with_intervals(rows: pd.DataFrame, column: str, sign: str = "") -> list[Cell]:
    """A column of results, with its ``_low`` and ``_high`` on a second line where it has them."""
    figures = rows[[column, f"{column}_low", f"{column}_high"]].to_numpy(float)
    texts = np.reshape(amounts(figures.ravel(), sign), (-1, 3)).tolist()
    return [Cell(mean, f"{low} to {high}" * (low != BLANK)) for mean, low, high in texts]


def write_page(path: str | Path, template: str, **values: Any) -> None:
    """Save a template, filled in."""
    page = render(template, **values)
    write_file(path, page.encode(errors="replace"))  # a file's name may not be valid Unicode


def render(template: str, **values: Any) -> str:
    """Fill in a template, escaping every value."""
    environment = Environment(
        loader=PackageLoader("reserve_learning.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["breakable"] = _breakable
    return environment.get_template(template).render(values)


def _breakable(name: str) -> Markup:
    """The name, escaped, with leave to wrap after each underscore."""
    return Markup("_<wbr>").join(name.split("_"))
