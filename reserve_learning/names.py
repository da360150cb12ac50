"""Match names as people type them: in any case and spacing, with or without units."""

import re
import unicodedata
from collections.abc import Callable, Iterable

from reserve_learning.errors import InputError, unknown_name

_UNIT = r"(?:万?[kmg]wh?|megawatt(?:[ -]?hour)?s?)"
_BRACKETED = r"[\[(]\s*(?:in\s+)?(?:" + _UNIT + r"|%|[^\[\]()]{0,4}/\s*mwh?(?:/h)?)\s*[\])]"
_UNITS = re.compile(rf"{_BRACKETED}|(?<=\w)[\s_,]+(?:in\s+)?{_UNIT}\s*$", re.IGNORECASE)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|(?<=\d)(?=[A-Z]{2})")
_ROLES = {
    "forecast": r"forecast(?:s|ed)?|fcst|day[ _-]?ahead|predict(?:ed|ion)|mtlf|prognose"
    r"|prognostizierte?r?|pr[eé]visi[oó]n[es]?|previst[ao]|prognoza",
    "actual": r"actual[ _]aggregated|actuals?|measured|metered|observed|outturn|reali[sz]ed"
    r"|real(?:[ _-]?time)?|realisierte?r?|tatsächliche?r?|hochrechnung|rzeczywist[aey]|consuntivo",
}
_ROLES_UNSPACED = {  # Japanese, Chinese and Korean set no spaces around them
    "forecast": "予[測想]値?|[预預][测測]值?|예측",
    "actual": "(?:当日)?実績値?|[实實][际際测測]值?|실적",
}
_ROLE = {
    role: re.compile(
        rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])|{_ROLES_UNSPACED[role]}", re.IGNORECASE
    )
    for role, pattern in _ROLES.items()
}


def name_key(name: object) -> str:
    """Reduce a name to what is left without case, spaces, underscores and inner hyphens.

    >>> name_key("Wind  On-shore") == name_key("wind_onshore")
    True
    """
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip()
    return re.sub(r"[\s_\u200b\ufeff]+|(?<=[\w\s])[-\u2010-\u2015](?=[\w\s])", "", text)


def without_units(name: object) -> str:
    """Drop a unit such as ``[MW]``, ``($/MWh)`` or a trailing ``_mw`` from a name."""
    return " ".join(_UNITS.sub(" ", str(name)).split()) or str(name)


def words(name: object) -> list[str]:
    """Split a name into lower-case words without accents: ``HourEnding`` has two."""
    text = unicodedata.normalize("NFKD", _CAMEL.sub(" ", str(name)).casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in text if not unicodedata.combining(c)))


def role_of(name: str) -> str | None:
    """Return ``forecast`` or ``actual`` if the name says which it is."""
    return next((role for role in _ROLE if _ROLE[role].search(_CAMEL.sub(" ", name))), None)


def without_role(name: str) -> str:
    """Drop the words that say forecast or actual, and the unit. Nothing may be left."""
    if role_of(name) is None:
        return without_units(name)
    name = _CAMEL.sub(" ", without_units(name))
    for pattern in _ROLE.values():
        name = pattern.sub(" ", name)
    return " ".join(re.sub(r"\(\s*\)|\[\s*\]|_(?= )|(?<= )_", " ", name).split()).strip("_-/:, ")


def similar_names(name: object, known: Iterable[object], *, partial: bool = False) -> list[str]:
    """List the names in ``known`` that match at the strictest level at which any does.

    The levels are: exact; in any case and spacing; without units; and, with ``partial``,
    as a part of a longer name, and as some of its words in any order.
    """
    names = [str(each) for each in known]
    if str(name) in names:
        return [str(name)]
    key = name_key(name)
    if found := [each for each in names if name_key(each) == key]:
        return found
    bare = name_key(without_units(name))
    if found := [each for each in names if name_key(without_units(each)) == bare]:
        return found
    if not partial or not key:
        return []
    # "Zone 1" is no part of "Zone 10": a number has to match whole.
    part = re.compile(
        r"(?<!\d)" * key[0].isdigit() + re.escape(key) + r"(?!\d)" * key[-1].isdigit()
    )
    within = [
        each
        for each in names
        if part.search(name_key(each)) or part.search(name_key(without_units(each)))
    ]
    some = set(words(name))
    return within or [each for each in names if some and some <= set(words(each))]


def find_name(
    name: object,
    known: Iterable[object],
    *,
    what: str = "column",
    where: str = "",
    partial: bool = False,
) -> str:
    """Return the one name in ``known`` that ``name`` means, as text.

    Raises:
        InputError: If none or several match. The message starts with ``where``, calls the
            name a ``what`` and lists the candidates.
    """
    names = [str(each) for each in known]
    found = similar_names(name, names, partial=partial)
    if len(found) == 1:
        return found[0]
    prefix = f"{where}: " if where else ""
    if not found:
        raise InputError(prefix + unknown_name(what, name, names))
    raise InputError(
        f"{prefix}The {what} '{name}' could be {listed(found, 'or', most=12)}. "
        "Write the one you mean in full."
    )


def match_names(
    wanted: Iterable[object], known: Iterable[object], *, roles: bool = False
) -> dict[str, str]:
    """Pair names one to one, the closest spellings first. Names with no partner are left out.

    With ``roles``, names that differ only in words such as "forecast" and "actual" pair too.
    """
    left, right = [str(each) for each in wanted], [str(each) for each in known]
    pairs: dict[str, str] = {}
    levels: list[Callable[[str], str]] = [str, name_key, lambda n: name_key(without_units(n))]
    for reduce in [*levels, lambda n: name_key(without_role(n)) or "value"] if roles else levels:
        taken = set(pairs.values())
        sides: dict[str, tuple[list[str], list[str]]] = {}
        for name in left:
            if name not in pairs:
                sides.setdefault(reduce(name), ([], []))[0].append(name)
        for name in right:
            if name not in taken:
                sides.setdefault(reduce(name), ([], []))[1].append(name)
        pairs |= {a[0]: b[0] for a, b in sides.values() if len(a) == len(b) == 1}
    return {name: pairs[name] for name in left if name in pairs}


def listed(names: Iterable[object], last: str = "and", *, most: int = 5) -> str:
    """Quote names for a sentence, and count those beyond the first few."""
    quoted = [f"'{str(each)[:120]}'" for each in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f" {last} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def counted(number: int, noun: str) -> str:
    """Word a count: ``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}" + ("" if number == 1 or noun.endswith("s") else "s")


def and_more(number: int, noun: str) -> str:
    """Count the others, after a sentence has named the first of ``number``."""
    return f" (and {counted(number - 1, f'more {noun}')})" if number > 1 else ""


def setting(name: str, example: str, scope: str = "data") -> str:
    """Name an option so that it serves both Python and the command line."""
    return f"set {name} ({scope}.{name}={example})"
