"""Tell which series in some files are forecasts, which are actuals, and which belong together."""

import re
from collections import Counter
from collections.abc import Mapping

from reserve_learning.errors import InputError
from reserve_learning.names import listed, match_names, role_of, without_role, words
from reserve_learning.reading.read_series import Catalog, aliases_of, role_in
from reserve_learning.reading.time_columns import heading
from reserve_learning.reading.timed_table import Picks, SeriesByName, SeriesPiece

SIDES = ("forecast", "actual")
_BY_TYPE = re.compile(r"(?i)actual[ _](aggregated|consumption)")
_SET_SIDES = (
    "set forecast_columns and actual_columns "
    "(data.forecast_columns=[A,B] data.actual_columns=[C,D])"
)


def _roles(series: SeriesByName) -> dict[str, str | None]:
    return {name: role_in(name, pieces) for name, pieces in series.items()}


def one_side(
    catalog: Catalog, side: str, own: Picks | None, columns: Picks | None, notes: list[str]
) -> SeriesByName:
    """Choose one side's series: those picked, or else all that are not named as the other side."""
    if own is not None:
        series, grouped = catalog.pick(catalog.series, own)
        return catalog.pick(series, columns)[0] if grouped and columns is not None else series
    roles = _roles(catalog.series)
    series = {name: catalog.series[name] for name in roles if roles[name] in (side, None)}
    if columns is not None:
        try:
            return catalog.pick(series, columns)[0]
        except InputError:
            return catalog.pick(catalog.series, columns)[0]
    if not series:
        notes.append(f"{catalog.where}: is read as the {side}, though its headers say otherwise.")
    elif others := [name for name in roles if name not in series]:
        notes.append(f"{catalog.where}: left {listed(others, most=3)} out of the {side}.")
    return series or catalog.series


def from_one_file(
    catalogs: dict[str, Catalog],
    picks: dict[str, Picks | None],
    columns: Picks | None,
    needs_actual: bool,
    notes: list[str],
) -> dict[str, SeriesByName]:
    """Split the series of one file into forecasts and, if it has them, actuals."""
    catalog = catalogs["forecast"]
    chosen = {
        side: one_side(catalogs[side], side, own, columns, notes)
        for side, own in picks.items()
        if own is not None
    }
    if len(chosen) == 2 or ("forecast" in chosen and not needs_actual):
        if any(
            a is b for a in chosen["forecast"].values() for b in chosen.get("actual", {}).values()
        ):
            raise InputError(f"{catalog.where}: a column is picked as both sides; {_SET_SIDES}.")
        return chosen
    roles = _roles(catalog.series)
    taken = [pieces[0].name for series in chosen.values() for pieces in series.values()]
    free = {name: role for name, role in roles.items() if name not in taken}
    sides = {
        side: chosen.get(side)
        or {name: catalogs[side].series[name] for name in free if free[name] == side}
        for side in SIDES
    }
    plain = [name for name in free if free[name] is None]
    for side in SIDES:  # "Demand" is the actual beside "Demand Forecast"
        sides[side] = sides[side] or {name: catalogs[side].series[name] for name in plain}
    pairs = _by_meaning(sides["forecast"], sides["actual"]) if chosen or any(roles.values()) else {}
    pairs = {name: other for name, other in pairs.items() if name != other or chosen}
    if not pairs or any(len(series) > len(pairs) for series in chosen.values()):
        if not needs_actual and not chosen and not {"forecast", "actual"} <= set(roles.values()):
            return {"forecast": one_side(catalog, "forecast", None, columns, notes)}
        raise InputError(
            f"{catalog.where}: cannot tell which of {listed(catalog.series, most=20)} are "
            f"forecasts and which are their actuals; {_SET_SIDES}."
        )
    names = {
        name: pairs[name] if "actual" in chosen else name if chosen else _shared(name, pairs[name])
        for name in pairs
    }
    result = {
        "forecast": {names[name]: sides["forecast"][name] for name in pairs},
        "actual": {names[name]: sides["actual"][other] for name, other in pairs.items()},
    }
    if not chosen:
        first, unused = next(iter(pairs)), [n for n in roles if n not in (*pairs, *pairs.values())]
        notes.append(
            f"{catalog.where}: took '{first}' for the forecast of '{pairs[first]}'"
            + (f", and {len(pairs) - 1} more pairs alike" if len(pairs) > 1 else "")
            + (f"; left out {listed(unused, most=3)}, with no partner." if unused else ".")
        )
        if columns is not None:
            result = {side: catalog.pick(series, columns)[0] for side, series in result.items()}
    return result


def _shared(forecast: str, actual: str) -> str:
    """Name a pair by what its two names have in common."""
    return min(filter(None, map(without_role, (actual, forecast))), key=len, default="value")


def _by_meaning(forecasts: SeriesByName, actuals: SeriesByName) -> dict[str, str]:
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


def joined_across_headers(actuals: SeriesByName) -> SeriesByName:
    """Join ENTSO-E's ``Solar Actual Aggregated`` with ``Solar``, as other periods call it."""
    joined: SeriesByName = {}
    for name, pieces in actuals.items():
        short = without_role(name) if _by_type(pieces) == "aggregated" else name
        same = short if short in actuals else name
        joined[same] = joined.get(same, []) + pieces
    return joined


def _by_type(pieces: list[SeriesPiece]) -> str | None:
    """Return ``aggregated`` or ``consumption`` for a column of ENTSO-E's generation by type."""
    found = (_BY_TYPE.search(heading(piece.timed.table, piece.column)) for piece in pieces)
    return next((each[1].lower() for each in found if each), None)


def _generation_with_forecasts(
    forecasts: SeriesByName, actuals: SeriesByName, notes: list[str]
) -> SeriesByName:
    """Reduce ENTSO-E's generation by type, which lists every fuel and its own consumption."""
    typed = {name: kind for name, pieces in actuals.items() if (kind := _by_type(pieces))}
    output = {n: actuals[n] for n in actuals if typed.get(n) != "consumption" or n in forecasts}
    if not typed or len(pairs := _by_meaning(forecasts, output)) < len(forecasts):
        return actuals
    if unused := [name for name in typed if name not in pairs.values()]:
        notes.append(f"Left out the actuals {listed(unused, most=3)}, which have no forecast.")
    return {name: pieces for name, pieces in actuals.items() if name not in unused}


def paired(
    chosen: dict[str, SeriesByName], picks: dict[str, Picks | None], notes: list[str]
) -> SeriesByName:
    """Give the actuals their forecasts' names, where a user's order or the words show them."""
    forecasts, actuals = chosen["forecast"], chosen["actual"]
    if picks["actual"] is None:
        actuals = _generation_with_forecasts(forecasts, actuals, notes)
    pairs = _by_meaning(forecasts, actuals)
    for wider in ({}, aliases_of(forecasts)):  # a lone area may go by the name of its region
        left = {wider.get(name, name): name for name in forecasts if name not in pairs}
        right = {n: n for n in actuals} | {alias: n for n, alias in aliases_of(actuals).items()}
        right = {alias: name for alias, name in right.items() if name not in pairs.values()}
        pairs |= {left[a]: right[b] for a, b in match_names(left, right, roles=True).items()}
    pairs = {name: pairs[name] for name in forecasts if name in pairs}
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
