"""Find the series that a user's names, cells and column numbers stand for."""

from collections.abc import Mapping, Sequence

from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed, name_key, similar_names, without_role
from reserve_learning.reading.options import as_list
from reserve_learning.reading.series.timed_table import SeriesPiece

Picks = str | int | Sequence[str | int] | Mapping[str, str | int]
SeriesByName = dict[str, list[SeriesPiece]]
"""Series by name, each with its pieces in the order of the files."""


def picked_names(picks: Picks | None) -> list[str]:
    """List the names that picked series take."""
    return [name.strip() for name in as_list(list(picks) if isinstance(picks, Mapping) else picks)]


def sought_names(*picks: Picks | None) -> tuple[str, ...]:
    """List the names that picks look for in the files."""
    sought = (each.values() if isinstance(each, Mapping) else each for each in picks)
    return tuple(name for names in sought for name in as_list(names))


def pick_series(series: SeriesByName, picks: Picks, where: str) -> tuple[SeriesByName, bool]:
    """Pick and rename series. Also tell whether a pick stood for a group of them.

    In a long layout, a value column or a cell such as ``DAM`` picks all series that have it,
    under the rest of their names.
    """
    renaming = isinstance(picks, Mapping)
    picked: SeriesByName = {}
    grouped = False
    for new, old in zip(picked_names(picks), sought_names(picks), strict=True):
        chosen = {} if renaming or similar_names(old, series) else _with_part(series, old)
        found = [] if chosen else _meant(series, old)
        if len(found) > 1 and not renaming and not similar_names(old, series, partial=True):
            chosen = {name: series[name] for name in found}
        grouped |= bool(chosen)
        if len(found) > 1 and not chosen:
            raise InputError(
                f"{where}: The column '{old}' could be {listed(found, 'or', most=12)}. "
                "Write the one you mean in full."
            )
        chosen = chosen or {new: series[found[0] if found else find_name(old, series, where=where)]}
        for name, pieces in chosen.items():
            if name in picked or any(pieces is each for each in picked.values()):
                raise InputError(f"{where}: '{name}' is picked twice. Pick it once.")
            picked[name] = pieces
    if not picked:
        raise InputError(f"{where}: no columns are picked. Name at least one.")
    return picked, grouped


def _meant(series: SeriesByName, pick: str) -> list[str]:
    """List the series that a pick may mean: by name, by a cell or header of theirs, or by place."""
    if found := similar_names(pick, series):
        return found
    firsts = {name: pieces[0] for name, pieces in series.items()}
    at_place = [name for name, piece in firsts.items() if str(piece.column + 1) == pick.strip()]
    if at_place and not firsts[at_place[0]].timed.has_header:
        return at_place
    if found := similar_names(pick, series, partial=True):
        return [name for name in found if name_key(without_role(name)) == name_key(pick)] or found
    return [
        name
        for name, piece in firsts.items()
        if similar_names(pick, [piece.header, *piece.timed.constant_cells(piece.group).values()])
    ] or at_place


def _with_part(series: SeriesByName, part: str) -> SeriesByName:
    """Return the series that have this part in their names, under the rest of their names."""
    parts = {name: pieces[0].parts for name, pieces in series.items() if len(pieces[0].parts) > 1}
    found = similar_names(part, dict.fromkeys(each for name in parts for each in parts[name]))
    members = [name for name in parts if len(found) == 1 and found[0] in parts[name]]
    if len(members) < 2:
        return {}
    return {" ".join(p for p in parts[name] if p != found[0]): series[name] for name in members}
