"""The settings that resolve what a file leaves open, checked once."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.names import setting
from reserve_learning.reading.timezones import check_timezone

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "label": ("start", "end"),
    "decimal": ("point", "comma", ".", ","),
    "unit": ("header", "MW", "kW", "GW", "MWh", "kWh", "GWh"),
    "duplicates": ("first", "last"),
}


@dataclass
class Options:
    """The options of ``read_series``, which describes them.

    ``flags_as_numbers`` reads yes and no as 1 and 0. ``scope`` is the group of command-line keys
    that messages name. Rows that are not in use, and clocks written as numbers, give series only
    if one of the ``picks`` names them, or with ``keep_all``.
    """

    timezone: str | None = None
    time: str | Sequence[str] | None = None
    label: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: str | Sequence[str] | None = None
    unit: str | None = None
    duplicates: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    rows: Mapping[str, object] | None = None
    flags_as_numbers: bool = False
    scope: str = "data"
    picks: tuple[str, ...] = ()
    keep_all: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                spelt = {choice.lower(): choice for choice in choices}
                if str(value).lower() not in spelt:
                    raise InputError(unknown_name(name, value, choices))
                setattr(self, name, spelt[str(value).lower()])
        if self.rows is not None and not isinstance(self.rows, Mapping):
            raise InputError(
                f"rows is '{self.rows}', but must give a cell for each column that it names: "
                f"{self.hint('rows', '{Model:A}')}."
            )
        if self.decimal is not None:
            self.decimal = "." if self.decimal in ("point", ".") else ","
        if self.timezone is not None:
            self.timezone = check_timezone(self.timezone)
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(str(self.encoding)).name
                "a".encode(self.encoding)
            except LookupError as error:
                raise InputError(
                    f"Unknown encoding '{self.encoding}'. Use a name that Python knows: "
                    f"{self.hint('encoding', 'cp1252')}."
                ) from error

    def hint(self, name: str, example: str) -> str:
        """Name an option in a message."""
        return setting(name, example, self.scope)


def as_list(value: object) -> list[str]:
    """Read an option that takes one name or several."""
    if value is None:
        return []
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [str(each) for each in value]
    return [str(value)]
