"""Find series that only add up others, and would count their errors twice."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reserve_learning.names import listed, words

_ROWS = 1000  # the sample, so that the search costs the same for any period
_MOST_SERIES = 400  # beyond this, only a total of all the others is looked for
_CLOSE, _CLOSE_IF_NAMED = 0.005, 0.05  # of the total's size, beyond rounding
_MOST_ROWS_OFF = 0.1
_TOTAL = {"total", "totals", "totale", "totaal", "sum", "summe", "gesamt", "system", "合計", "合计"}
_NET = {"net", "residual", "residuallast"}
_LOAD = {"load", "demand", "consumption"}
_RENEWABLE = {"wind", "solar", "pv"}
_ROUNDINGS = np.array([100, 10, 1, 0.1, 0.01, 0.001])


class Total(NamedTuple):
    """How a series follows from others."""

    added: list[str]
    subtracted: list[str]

    @property
    def parts(self) -> list[str]:
        return self.added + self.subtracted

    def of(self, frame: pd.DataFrame) -> pd.Series:
        """Add up the parts."""
        return frame[self.added].sum(axis=1) - frame[self.subtracted].sum(axis=1)

    def __str__(self) -> str:
        if self.subtracted:
            return f"{listed(self.added)} less {listed(self.subtracted, most=12)}"
        if len(self.added) == 1:
            return f"the same as {listed(self.added)}"
        return f"the sum of {listed(self.added, most=12)}"


def find_totals(frame: pd.DataFrame) -> dict[str, Total]:
    """Return the totals and subtotals among the columns, and net loads beside their parts.

    Each column, from the smallest up, is regressed on the smaller ones that are no totals. Where
    the coefficients round to a sum, that sum is checked row by row.
    """
    if frame.shape[1] < 2 or not len(values := _sample(frame)):
        return {}
    names = [str(name) for name in frame.columns]
    gram = values.T @ values if len(names) <= _MOST_SERIES else None
    sizes, named = np.abs(values).mean(axis=0), [bool(_TOTAL & set(words(n))) for n in names]
    order = [int(i) for i in np.lexsort((named, sizes)) if sizes[i]]
    # A region of one zone repeats it. That shows in its name, or in a total that has only one.
    copies = _copies(values, order)
    totals = {names[i]: Total([names[j]], []) for i, j in copies.items() if named[i] > named[j]}
    smaller: list[int] = []
    for column in (i for i in order if names[i] not in totals):
        last, distinct = column == order[-1], [i for i in smaller if i not in copies]
        guesses = [(column, smaller)] if gram is not None or last else []
        if guesses and distinct != smaller:
            guesses.append((column, distinct))
        if gram is not None and len(distinct) > 1:
            guesses.insert(0, _regressed(gram, column, distinct))
        of_all, smaller = (column, smaller) if last else None, [*smaller, column]
        for total, parts in guesses:
            sure = (total, parts) == of_all
            if len(parts) > 1 and _adds_up(values[:, total], values[:, parts], named[total], sure):
                totals |= {
                    names[i]: Total([names[j]], [])
                    for i, j in copies.items()
                    if j in parts and i not in parts
                }
                totals |= _as_total(names[total], [names[i] for i in sorted(parts)])
                smaller = [i for i in smaller if names[i] not in totals]
                break
    return totals


def _copies(values: np.ndarray, order: list[int]) -> dict[int, int]:
    """Return, for each varying column that repeats an earlier one in this order, that one."""
    firsts: dict[bytes, int] = {}
    found = {i: firsts.setdefault(values[:, i].tobytes(), i) for i in order}
    return {i: j for i, j in found.items() if i != j and len(np.unique(values[:, i])) >= 4}


def _as_total(name: str, parts: list[str]) -> dict[str, Total]:
    """Say which series of a sum is redundant: a net load among the parts, or else the sum."""
    said = set(words(name))
    net = [part for part in parts if _NET & set(words(part))]
    if not net and said & _LOAD:  # what wind and sun leave of a load, by any name
        net = [part for part in parts if not _RENEWABLE & set(words(part))]
    if len(net) == 1 and not _NET & said:
        return {net[0]: Total([name], [part for part in parts if part not in net])}
    return {name: Total(parts, [])}


def totals_in(forecast: pd.DataFrame, actual: pd.DataFrame) -> dict[str, Total]:
    """Return the totals among the actuals, and those among the forecasts whose errors agree."""
    totals = find_totals(actual)
    for name, total in find_totals(forecast).items():
        if name in totals or any(name in each.parts for each in totals.values()):
            continue
        errors = (actual[[name, *total.parts]] - forecast[[name, *total.parts]]).dropna()
        own, summed = errors[name], total.of(errors)
        if len(errors) < 4 or (own - summed).std() <= 0.3 * own.std():
            totals[name] = total
    return totals


def _sample(frame: pd.DataFrame) -> np.ndarray:
    """Return distinct rows without gaps or wild values. A series with long gaps is zero there."""
    rows = np.flatnonzero(frame.iloc[:, :: frame.shape[1] // 8 + 1].notna().any(axis=1))
    if len(rows) > _ROWS:
        rows = rows[np.random.default_rng(0).choice(len(rows), _ROWS, replace=False)]
    values = frame.iloc[rows].to_numpy(dtype=float, copy=True)
    if not len(values):
        return values
    gaps = np.isnan(values)
    values[gaps & (gaps.mean(axis=0) > 0.2)] = 0
    values = np.unique(values[~np.isnan(values).any(axis=1)], axis=0)
    sizes = np.abs(values).max(axis=1)
    return values[sizes <= 10 * np.quantile(sizes, 0.9)] if len(values) else values


def _regressed(gram: np.ndarray, column: int, others: list[int]) -> tuple[int, list[int]]:
    """Return the total and the parts that a regression of a column on others suggests."""
    own = gram[np.ix_(others, others)]
    ridged = own + np.diag(1e-10 * np.diag(own))
    weights = np.linalg.solve(ridged, gram[others, column]).round()
    plus, minus = ([i for i, w in zip(others, weights, strict=True) if w == s] for s in (1, -1))
    # Parts of either sign, such as imbalances, may be larger than their total.
    return (plus[0], [*minus, column]) if minus and len(plus) == 1 else (column, plus)


def _rounding_units(values: np.ndarray) -> np.ndarray:
    """Return the power of ten to which each column of (n, k) is rounded, or zero."""
    multiples = values / _ROUNDINGS[:, None, None]
    whole = (np.abs(multiples - multiples.round()) < 1e-6).all(axis=1)
    return (whole * _ROUNDINGS[:, None]).max(axis=0)


def _adds_up(total: np.ndarray, parts: np.ndarray, named: bool, of_all: bool) -> bool:
    """Tell whether (n,) is the sum of (n, k) in nearly all rows, and not by chance.

    ``named`` says that it is called a total, and ``of_all`` that the parts are all other series.
    """
    summed, size = parts.sum(axis=1), np.abs(total).mean()
    misses = np.abs(total - summed)
    if (misses > _CLOSE_IF_NAMED * size + parts.shape[1]).mean() > _MOST_ROWS_OFF:
        return False  # as nearly all guesses are, and the rest is slow
    units = _rounding_units(np.column_stack([total, parts]))
    rounding = min(0.5 * units.sum(), max(0.1 * total.std(), 0.5 * (units >= 1).sum()))
    exact = min(rounding, 0.1 * total.std()) + 1e-9 * size
    if of_all and len(total) >= 4 and np.quantile(misses, 1 - _MOST_ROWS_OFF) <= exact:
        return True  # also where the parts are fixed shares of it

    def within(misses: np.ndarray, share: float) -> bool:
        return bool(np.quantile(misses, 1 - _MOST_ROWS_OFF) <= share * size + rounding)

    # Series of one shape add up whenever their sizes happen to. A true total follows its parts
    # also where they differ from one another.
    def follows(misses: np.ndarray, times: float) -> bool:
        differences = np.linalg.svd(parts, compute_uv=False)[1] / np.sqrt(len(total))
        return bool(differences > times * np.median(misses) + 0.5 * units.max() + 1e-6 * size)

    if within(misses, _CLOSE):
        return named or (len(total) >= 4 and follows(misses, 3))
    if not named or len(total) < 24 or not within(misses, _CLOSE_IF_NAMED):
        return False
    return follows(np.abs(total - summed * size / np.abs(summed).mean()), 1)  # with losses
