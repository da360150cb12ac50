"""What steers a read: its options, what earlier files showed, and the limits on size.

A *reading* is plain data, so that a model's file can hold it: the ``options`` that were given, and
by side what was ``found``, as ``Options.findings`` gives it.
"""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from reserve_learning.errors import InputError, unknown_name, warn
from reserve_learning.names import setting
from reserve_learning.reading.timezones import check_timezone, same_clock

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "label": ("start", "end"),
    "decimal": ("point", "comma", ".", ","),
    "unit": ("header", "MW", "kW", "GW", "MWh", "kWh", "GWh"),
    "duplicates": ("first", "last"),
}
OPTIONS = (*_CHOICES, "timezone", "time", "missing", "sheet", "encoding", "rows")
# Ten years of 5-minute data for 100 series are 105 million values.
LIMITS = {
    "bytes": 8 * 2**30,
    "files": 100_000,
    "rows": 300_000_000,
    "columns": 20_000,
    "series": 10_000,
    "values": 500_000_000,
    "spreadsheet cells": 50_000_000,
}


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
            warn(
                f"{doubt}. Kept the {name} of the model's training files, {known}. If the files "
                f"have changed, {self.hint(name, value)}."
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


def as_plain(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are set, as JSON would give them back."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(each) for key, each in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str):
            return [plain(each) for each in value]
        return value if value is None or type(value) in (bool, int) else str(value)

    return {name: plain(value) for name, value in options.items() if value is not None}


def still_known(trained: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return by side what was found in training, but for what other ``options`` now decide."""
    changed = {name for name in options if options[name] != trained.get("options", {}).get(name)}
    return {
        side: {key: value for key, value in found.items() if key.split()[0] not in changed}
        for side, found in trained.get("found", {}).items()
    }


def warn_of_differences(
    reading: Mapping[str, Any], provenance: Mapping[str, Any], times: np.ndarray, remedy: str
) -> None:
    """Warn of each side that was read otherwise than in a model's training, at these UTC times."""
    trained = still_known(provenance.get("reading", {}), reading.get("options", {}))
    for side, found in reading.get("found", {}).items():
        differences: dict[str, str] = {}
        for key, before in trained.get(side, {}).items():
            name, now = key.split()[0], found.get(key, before)
            same = now == before or name in ("time", "minutes")
            if name == "timezone":
                same = same_clock(now, before, times)
            elif name == "unit" and found.get("minutes") == 60:  # hourly MWh are MW
                same = now.rstrip("h") == before.rstrip("h")
            if not same:
                differences.setdefault(name, f"{name} {now}, where training had {before}")
        if said := "; ".join(differences.values()):
            warn(f"The files of the {side} were read with {said}. {remedy}")


def check_limit(where: str, what: str, amount: int) -> None:
    """Refuse an ``amount`` beyond the limit on ``what``."""
    if amount > LIMITS[what]:
        raise InputError(
            f"{where}: {amount:,} {what} are too many; the limit is {LIMITS[what]:,}. "
            "Use a shorter period or fewer series."
        )
