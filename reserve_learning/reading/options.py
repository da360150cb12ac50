"""The settings that resolve what a file leaves open, checked once."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from reserve_learning.errors import InputError, unknown_name, warn
from reserve_learning.names import setting
from reserve_learning.reading.timezones import check_timezone

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "label": ("start", "end"),
    "decimal": ("point", "comma", ".", ","),
    "unit": ("header", "MW", "kW", "GW", "MWh", "kWh", "GWh"),
    "duplicates": ("first", "last"),
}
OPTIONS = (*_CHOICES, "timezone", "time", "missing", "sheet", "encoding", "rows")


@dataclass
class Options:
    """The options of ``read_series``, which describes them.

    Attributes:
        features: Reads yes and no as 1 and 0, and each member of an ensemble as a series.
        scope: The group of command-line keys that messages name.
        picks: Rows that are not in use, and clocks written as numbers, give series only if one of
            these names them, or with ``keep_all``.
        known: What a model's training files showed. It settles what these files leave open.
        found: Each way in which these files were read, under the keys of ``known``.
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
    features: bool = False
    scope: str = "data"
    picks: tuple[str, ...] = ()
    keep_all: bool = False
    known: Mapping[str, Any] = field(default_factory=dict)
    found: dict[str, set[Any]] = field(default_factory=dict, compare=False)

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

    def shown(self, name: str, value: Any) -> Any:
        """Record and return what an option says or a file proves."""
        self.found.setdefault(name, set()).add(value)
        return value

    def assumed(self, name: str, value: Any, doubt: str = "") -> Any:
        """Record and return what is ``known``, or else ``value``.

        Args:
            doubt: The place and the sign that speak for ``value``, for a warning if it loses.
        """
        known = self.known.get(name, value)
        if doubt and known != value:
            remedy = self.hint(name, value) if hasattr(self, name) else "train again"
            warn(
                f"{doubt}. Kept the {name} of the model's training files, {known}. If the files "
                f"have changed, {remedy}."
            )
        return self.shown(name, known)

    def findings(self, role: str) -> dict[str, Any]:
        """Return what all the files agreed on, with the units of the forecasts or the actuals."""
        agreed = {name: min(values) for name, values in self.found.items() if len(values) == 1}
        return {k: v for k, v in agreed.items() if k.split()[0] != "unit" or k.split()[2] == role}

    @property
    def known_step(self) -> int | None:
        """The step of the training files, in nanoseconds."""
        return round(self.known["minutes"] * 60e9) if "minutes" in self.known else None


def as_list(value: object) -> list[str]:
    """Read an option that takes one name or several."""
    if value is None:
        return []
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [str(each) for each in value]
    return [str(value)]
