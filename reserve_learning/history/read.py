"""Read a history from files: find the forecasts, the actuals, and which belong together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import pandas as pd
import pyarrow as pa

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.history.history import History
from reserve_learning.history.misalignment import shift_notes
from reserve_learning.names import (
    listed,
    match_names,
    role_of,
    setting,
    without_role,
    words,
)
from reserve_learning.reading.files.paths import Paths, find_files
from reserve_learning.reading.options import Options
from reserve_learning.reading.series.catalog import Catalog, Offer, Picks, empty_series

_T = TypeVar("_T")
BySide: TypeAlias = _T | Mapping[str, _T] | None
_SIDES = ("forecast", "actual")
_SET_SIDES = (
    "set forecast_columns and actual_columns "
    "(data.forecast_columns=[A,B] data.actual_columns=[C,D])"
)


def read_history(
    forecast: Paths,
    actual: Paths | None = None,
    *,
    timezone: BySide[str] = None,
    columns: Picks | None = None,
    forecast_columns: Picks | None = None,
    actual_columns: Picks | None = None,
    time: BySide[str | Sequence[str]] = None,
    label: BySide[str] = None,
    date_order: BySide[str] = None,
    decimal: BySide[str] = None,
    missing: BySide[str | Sequence[str]] = None,
    unit: BySide[str] = None,
    duplicates: BySide[str] = None,
    sheet: BySide[str] = None,
    encoding: BySide[str] = None,
) -> History:
    """Read forecasts and actuals, convert them to MW, and align them.

    One file may hold both. Words such as "forecast" and "actual" in its headers, in a column
    or in its sheets' names then tell them apart; if none do, pick each side's columns.

    Args:
        forecast: A file, a folder, a glob, or a list of them.
        actual: Likewise. Leave it out if there are no actuals, or if ``forecast`` holds them.
        timezone: The zone of times that name none, and of local calendar features.
        columns: The series to use from both sides, as in ``read_series``.
        forecast_columns: Takes the place of ``columns`` for the forecasts.
        actual_columns: Likewise for the actuals. Two lists whose names differ pair in order.

    The other options are those of ``read_series``, except that ``unit`` defaults to ``header``.
    Each of them, and ``timezone``, may also be given by side: ``label={"actual": "end"}``.
    """
    given = {
        "timezone": timezone,
        "time": time,
        "label": label,
        "date_order": date_order,
        "decimal": decimal,
        "missing": missing,
        "unit": unit,
        "duplicates": duplicates,
        "sheet": sheet,
        "encoding": encoding,
    }
    options = {side: _options_for(side, given) for side in _SIDES}
    picks = {"forecast": forecast_columns, "actual": actual_columns}
    frames, notes = _read_sides(forecast, actual, options, picks, columns)
    pa.default_memory_pool().release_unused()  # the files' text was as large as their numbers
    zones = [each.timezone for each in options.values() if each.timezone]
    history = History(
        frames["forecast"],
        frames.get("actual"),
        timezone=min(zones, key=lambda zone: zone.startswith("UTC"), default=None),
        notes=dict.fromkeys(notes),
    )
    history.notes += tuple(shift_notes(history))
    return history


def _read_sides(
    forecast: Paths,
    actual: Paths | None,
    options: dict[str, Options],
    picks: dict[str, Picks | None],
    columns: Picks | None,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    notes: list[str] = []
    one_file = actual is None or find_files(forecast, []) == find_files(actual, [])
    catalogs = dict.fromkeys(_SIDES, Catalog(forecast, options["forecast"], notes))
    by_sheet = options["forecast"].sheet != options["actual"].sheet
    if not one_file or options["forecast"] != options["actual"]:
        catalogs["actual"] = Catalog(actual or forecast, options["actual"], notes)
    if one_file and not by_sheet:
        offers = _from_one_file(catalogs, picks, columns, actual is not None, notes)
    else:
        offers = {s: _offer(catalogs[s], s, picks[s], columns, notes) for s in _SIDES}
    if "actual" in offers:
        offers["actual"] = _paired(offers, picks, notes)
    frames = {side: catalogs[side].read(offer) for side, offer in offers.items()}
    frames = _without_empty(frames, catalogs, notes)
    read = [catalogs[side].describe(frame, f"the {side} in ") for side, frame in frames.items()]
    return frames, read + notes


def _options_for(side: str, given: dict[str, Any]) -> Options:
    own = {}
    for name, value in given.items():
        if isinstance(value, Mapping):
            if stray := [key for key in value if key not in _SIDES]:
                raise InputError(f"{name}: {unknown_name('side', stray[0], _SIDES)}")
            value = value.get(side)
        own[name] = value
    return Options(**own | {"unit": own["unit"] or "header"})


def _roles(offer: Offer) -> dict[str, str | None]:
    """Tell each series' side by its name, or else by the header of its column."""
    return {
        name: role_of(name) or role_of(pieces[0].layout.table.names[pieces[0].column])
        for name, pieces in offer.items()
    }


def _offer(
    catalog: Catalog, side: str, own: Picks | None, columns: Picks | None, notes: list[str]
) -> Offer:
    """Choose one side's series: those picked, or else all that are not named as the other side."""
    if own is not None:
        offer, grouped = catalog.pick(catalog.offer, own)
        return catalog.pick(offer, columns)[0] if grouped and columns is not None else offer
    roles = _roles(catalog.offer)
    offer = {name: catalog.offer[name] for name in roles if roles[name] in (side, None)}
    if columns is not None:
        try:
            return catalog.pick(offer, columns)[0]
        except InputError:
            return catalog.pick(catalog.offer, columns)[0]
    if not offer:
        notes.append(f"{catalog.where}: is read as the {side}, though its headers say otherwise.")
    elif others := [name for name in roles if name not in offer]:
        notes.append(f"{catalog.where}: left {listed(others, most=3)} out of the {side}.")
    return offer or catalog.offer


def _from_one_file(
    catalogs: dict[str, Catalog],
    picks: dict[str, Picks | None],
    columns: Picks | None,
    needs_actual: bool,
    notes: list[str],
) -> dict[str, Offer]:
    """Split the series of one file into forecasts and, if it has them, actuals."""
    catalog = catalogs["forecast"]
    offers = {
        side: _offer(catalogs[side], side, own, columns, notes)
        for side, own in picks.items()
        if own is not None
    }
    if len(offers) == 2 or ("forecast" in offers and not needs_actual):
        if any(
            a is b for a in offers["forecast"].values() for b in offers.get("actual", {}).values()
        ):
            raise InputError(f"{catalog.where}: a column is picked as both sides; {_SET_SIDES}.")
        return offers
    roles = _roles(catalog.offer)
    taken = [pieces[0].name for offer in offers.values() for pieces in offer.values()]
    free = {name: role for name, role in roles.items() if name not in taken}
    sides = {
        side: offers.get(side)
        or {name: catalogs[side].offer[name] for name in free if free[name] == side}
        for side in _SIDES
    }
    plain = [name for name in free if free[name] is None]
    for side in _SIDES:  # "Demand" is the actual beside "Demand Forecast"
        sides[side] = sides[side] or {name: catalogs[side].offer[name] for name in plain}
    pairs = _by_meaning(sides["forecast"], sides["actual"]) if offers or any(roles.values()) else {}
    pairs = {name: other for name, other in pairs.items() if name != other or offers}
    if not pairs or any(len(offer) > len(pairs) for offer in offers.values()):
        if not needs_actual and not offers and not {"forecast", "actual"} <= set(roles.values()):
            return {"forecast": _offer(catalog, "forecast", None, columns, notes)}
        raise InputError(
            f"{catalog.where}: cannot tell which of {listed(catalog.offer, most=20)} are forecasts "
            f"and which are their actuals; {_SET_SIDES}."
        )
    names = {
        name: pairs[name] if "actual" in offers else name if offers else _shared(name, pairs[name])
        for name in pairs
    }
    result = {
        "forecast": {names[name]: sides["forecast"][name] for name in pairs},
        "actual": {names[name]: sides["actual"][other] for name, other in pairs.items()},
    }
    if not offers:
        first, unused = next(iter(pairs)), [n for n in roles if n not in (*pairs, *pairs.values())]
        notes.append(
            f"{catalog.where}: took '{first}' for the forecast of '{pairs[first]}'"
            + (f", and {len(pairs) - 1} more pairs alike" if len(pairs) > 1 else "")
            + (f"; left out {listed(unused, most=3)}, with no partner." if unused else ".")
        )
        if columns is not None:
            result = {side: catalog.pick(offer, columns)[0] for side, offer in result.items()}
    return result


def _shared(forecast: str, actual: str) -> str:
    """Name a pair by what its two names have in common."""
    return min(filter(None, map(without_role, (actual, forecast))), key=len, default="value")


def _by_meaning(forecasts: Offer, actuals: Offer) -> dict[str, str]:
    """Pair names that agree but for words such as "forecast", or of which one only says more."""
    pairs = match_names(forecasts, actuals, roles=True)
    left = {n: set(words(without_role(n))) for n in forecasts if n not in pairs}
    right = {n: set(words(without_role(n))) for n in actuals if n not in pairs.values()}
    if len(left) * len(right) > 10**5:
        return pairs
    lone = len(forecasts) == len(actuals) == 1

    def belong(name: str, other: str) -> bool:
        said = sum(role_of(each) is not None for each in (name, other))
        # Beside an actual, DAM and DA mean the day ahead. Elsewhere they may be places.
        same = left[name] - {"dam", "da"} == right[other] or left[name] == right[other]
        nested = left[name] <= right[other] or right[other] <= left[name]
        return said > 0 and (same or (nested and (lone or said == 2)))

    near = [(name, other) for name in left for other in right if belong(name, other)]
    partners = Counter(a for a, _ in near), Counter(b for _, b in near)
    pairs |= {a: b for a, b in near if partners[0][a] == partners[1][b] == 1}
    return {name: pairs[name] for name in forecasts if name in pairs}


def _paired(offers: dict[str, Offer], picks: dict[str, Picks | None], notes: list[str]) -> Offer:
    """Give the actuals their forecasts' names, where a user's order or the words show them."""
    forecasts, actuals = offers["forecast"], offers["actual"]
    pairs = _by_meaning(forecasts, actuals)
    lists = all(own is not None and not isinstance(own, Mapping) for own in picks.values())
    if lists and len(pairs) < len(forecasts) == len(actuals):
        in_order = dict(zip(forecasts, actuals, strict=True))
        if all(in_order[name] == other for name, other in pairs.items()):
            pairs = in_order
    plain = match_names(forecasts, actuals)
    if unlike := [name for name in pairs if name not in plain]:
        notes.append(
            f"Paired the forecast '{unlike[0]}' with the actual '{pairs[unlike[0]]}'"
            + (f", and {len(unlike) - 1} more alike." if unlike[1:] else ".")
        )
    names = {other: name for name, other in pairs.items()}
    return {names.get(other, other): pieces for other, pieces in actuals.items()}


def _without_empty(
    frames: dict[str, pd.DataFrame], catalogs: dict[str, Catalog], notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Leave out series with no value on a side, which would turn every row into a gap."""
    empty = {side: empty_series(frame) for side, frame in frames.items()}
    if "actual" in frames and len(empty["actual"]) == frames["actual"].shape[1]:
        notes.append(f"{catalogs['actual'].where}: has no actual values yet.")
        del frames["actual"], empty["actual"]
    names = list(dict.fromkeys(name for side in empty.values() for name in side))
    if not names:
        return frames
    kept = {side: frame.drop(columns=names, errors="ignore") for side, frame in frames.items()}
    if not all(frame.shape[1] for frame in kept.values()):
        raise InputError(
            f"{catalogs['forecast'].where}: there are no values for {listed(names)}. Export it "
            f"again, or pick other series: {setting('columns', '[A,B]')}."
        )
    notes.append(
        f"Left out {len(names)} series with no forecast or no actual at all: {listed(names)}."
    )
    return kept
