"""Read a schedule of reserves that is in use, and lay it on a history's intervals."""

from collections import Counter
from typing import Any

import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.history.alignment import clean, on_intervals
from reserve_learning.names import listed, words
from reserve_learning.reading import steps
from reserve_learning.reading.options import Options
from reserve_learning.reading.paths import Paths
from reserve_learning.reading.read_series import Catalog, check_row_filters, empty_series
from reserve_learning.reading.timed_table import SeriesPiece

_DIRECTIONS = {
    **dict.fromkeys(("up", "upward", "upwards", "pos", "positive", "raise"), "up"),
    **dict.fromkeys(("down", "downward", "downwards", "dn", "neg", "negative", "lower"), "down"),
}
_PLAIN = {"mw", "mwh", "kw", "gw", "in", "reserve", "reserves", "requirement", "margin", "value"}
_NO_AMOUNT = {"price", "cost", "eur", "usd", "gbp", "tau", "level", "rule"}
_ZONE = {"zone", "area", "region"}
_SCOPE = "incumbent_options"  # the group of keys that reads a schedule
_FORM = "A schedule has the columns time, zone, up_mw and down_mw; zone and down_mw are optional."


def read_schedule(path: Paths, timezone: str | None = None, **options: Any) -> pd.DataFrame:
    """Read a file of ``time, zone, up_mw, down_mw``, in any form that ``read_series`` takes.

    ``zone`` and ``down_mw`` may be left out. The direction may also stand in a column of its own,
    or the zone in the headers, as in ``north up``. ``options`` are those of ``read_series``,
    without ``columns`` and ``gate``.

    Returns:
        MW, indexed by the UTC start of each row, with the columns ``(direction, zone)``. The
        direction is ``up`` or ``down``, and the zone is ``""`` if the file names none. ``.attrs``
        has ``notes`` and ``timezone``, as after ``read_series``.
    """
    settings = Options(timezone, **options, scope=_SCOPE)
    settings.unit = settings.unit or "header"
    notes: list[str] = []
    catalog = Catalog(path, settings, notes)
    check_row_filters([catalog])
    labels = _labels(catalog, notes)
    series = {name: catalog.series[name] for name in labels}
    frame = catalog.read(series, "actual")
    frame = frame.drop(columns=empty_series(frame))
    if not any(labels[name][0] == "up" for name in frame):
        raise InputError(f"{catalog.where}: has no values of up reserve. {_FORM}")
    read = catalog.describe(frame, "the schedule in ", stepped=False)
    if negated := [
        n for n in frame if labels[n][0] == "down" and frame[n].max() <= 0 > frame[n].min()
    ]:
        frame[negated] = frame[negated].abs()
        notes.append(f"{catalog.where}: took the negative {listed(negated)} for positive MW.")
    for name in frame.columns[(frame < 0).any()]:
        time = steps.describe_time(frame.index[frame[name] < 0][0].value)
        raise InputError(
            f"{catalog.where}: '{name}' is negative at {time}. Give reserves as positive MW; down "
            "reserve may also be negative throughout."
        )
    frame = frame[sorted(frame, key=lambda name: labels[name][0] == "down")]
    frame.columns = pd.MultiIndex.from_tuples(map(labels.get, frame), names=["direction", "zone"])
    frame.attrs["notes"] = (read, *notes)
    if settings.timezone:
        frame.attrs["timezone"] = settings.timezone
    return frame


def schedule_from(table: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """Lay out a table of ``time, zone, up_mw, down_mw`` as ``read_schedule`` does."""
    if list(table.columns.names) == ["direction", "zone"]:
        return table
    table = table if "time" in table else table.rename_axis("time").reset_index()
    ways = {f"{way}_mw": way for way in ("up", "down") if f"{way}_mw" in table}
    if "up_mw" not in ways or not pd.api.types.is_datetime64_any_dtype(table["time"]):
        raise InputError(f"The incumbent lacks up_mw, or its time is not of timestamps. {_FORM}")
    table = table.assign(zone=table["zone"].astype(str) if "zone" in table else "")
    if table.duplicated(["time", "zone"]).any():
        raise InputError("The incumbent has a time twice in one zone. Keep one row of each.")
    wide = table.rename(columns=ways).pivot(index="time", columns="zone", values=[*ways.values()])
    flat = clean(wide.set_axis([f"{z} {w}" for w, z in wide], axis=1), "incumbent", timezone, [])
    if (flat < 0).any(axis=None):
        raise InputError("The incumbent has negative values. Give reserves as positive MW.")
    wide = flat.set_axis(wide.columns.set_names(["direction", "zone"]), axis=1)
    return wide.dropna(axis=1, how="all")


def schedule_at(
    schedule: pd.DataFrame, times: pd.DatetimeIndex, step: pd.Timedelta, timezone: str | None = None
) -> pd.DataFrame:
    """Return a schedule's MW in the intervals of length ``step`` that start at ``times``.

    A block's value holds over its block, or until the next row if the blocks are uneven. Finer
    values are averaged, and a gap stays NaN.
    ``timezone`` is the clock that the blocks follow, if the schedule names none.
    """
    zone = schedule.attrs.get("timezone") or timezone or "UTC"
    return on_intervals(schedule, times, step, zone, uneven=True)


def _labels(catalog: Catalog, notes: list[str]) -> dict[str, tuple[str, str]]:
    """Return the direction and the zone of each series that is a reserve."""
    found = {name: label for name in catalog.series if (label := _label(catalog.series[name][0]))}
    # Beside a plain "up_mw", a longer header is something else. Among its like, it names a zone.
    plain = {direction for direction, _, rest in found.values() if not rest}
    found = {name: label for name, label in found.items() if not (label[2] and label[0] in plain)}
    crowd = Counter(label[:2] for label in found.values())
    wide = max(crowd.values(), default=0) > 1
    labels = {name: (way, zone or rest * wide) for name, (way, zone, rest) in found.items()}
    for pair, count in Counter(labels.values()).items():
        if count > 1:
            rivals = listed(name for name in labels if labels[name] == pair)
            raise InputError(f"{catalog.where}: {rivals} all give {pair[0]} reserve. Keep one.")
    if not labels:
        raise InputError(f"{catalog.where}: none of {listed(catalog.series)} is up_mw. {_FORM}")
    if others := [name for name in catalog.series if name not in labels]:
        notes.append(f"{catalog.where}: left out {listed(others, most=3)}, as no reserve in MW.")
    return labels


def _label(piece: SeriesPiece) -> tuple[str, str, str] | None:
    """Return a series' direction, its zone, and what else its header says."""
    header = piece.header
    said = words(header)
    if (_NO_AMOUNT | _ZONE) & set(said[-1:]) or _NO_AMOUNT & set(said):
        return None
    cells = piece.timed.constant_cells(piece.group)
    zones = [cell for name, cell in cells.items() if _ZONE & set(words(name))]
    ways = [word for word in said if word in _DIRECTIONS][-1:]
    ways = ways or [cell.lower() for cell in cells.values() if cell.lower() in _DIRECTIONS]
    if not ways:
        return None
    keys = [part for part in piece.parts if part != header and part.lower() != ways[0]]
    zone = " ".join(keys) or next(iter(zones), "")
    rest = [
        part
        for part in header.replace("_", " ").split()
        if not set(words(part)) <= _PLAIN | {ways[0]}
    ]
    return _DIRECTIONS[ways[0]], zone, " ".join(rest)
