"""Named linear expressions, and the constraints that comparing them gives."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed


class Symbols(NamedTuple):
    """What a matrix multiplies: a vector such as ``"variables"``, so many intervals ago."""

    kind: str
    lag: int = 0


class Linear:
    """A vector of expressions ``constant + sum(matrix @ symbols)``, each with a name.

    It adds, subtracts and compares entry by entry, and a single entry is broadcast. It multiplies
    by numbers. A Series of numbers is matched by name, and anything else by position.

    Attributes:
        terms: A matrix for each kind of symbols. It may lack the columns of later ones.
    """

    # NumPy and pandas then leave ``array * expression`` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(
        self,
        names: Iterable[Any],
        terms: dict[Symbols, sparse.csr_array] | None = None,
        constant: Any = 0.0,
    ) -> None:
        self.names = names if isinstance(names, pd.Index) else pd.Index(names, dtype=object)
        self.terms, self.constant = terms or {}, np.full(len(self.names), constant, dtype=float)

    def __getitem__(self, which: Any) -> "Linear":
        """The entries with a name or a list of names, or those that a mask marks."""
        several = np.atleast_1d(which)
        if several.dtype == bool:
            return self.take(np.flatnonzero(self.numbers(which)))
        wanted = [
            name if name in self.names else find_name(name, self.names, what="name")
            for name in map(str, several)
        ]
        return self.take(self.names.get_indexer(wanted))

    def __iter__(self) -> Iterator["Linear"]:
        return (self.take([at]) for at in range(len(self.names)))

    def take(self, positions: Any) -> "Linear":
        """The entries at these positions."""
        terms = {key: matrix[positions] for key, matrix in self.terms.items()}
        return Linear(self.names[positions], terms, self.constant[positions])

    def mapped(self, matrix: Any, names: Iterable[Any]) -> "Linear":
        """``matrix @ self``, with these names."""
        matrix = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)
        terms = {key: matrix @ own for key, own in self.terms.items()}
        return Linear(names, terms, matrix @ self.constant)

    def totals(self, groups: Any, names: pd.Index) -> "Linear":
        """For each of ``names``, the sum of the entries whose group it is."""
        return self.mapped(membership(names.get_indexer(groups), len(names)), names)

    def spread(self, names: pd.Index) -> "Linear":
        """These entries among more names, whose entries are zero."""
        return self.totals(self.names, names)

    def sum(self) -> "Linear":
        """One entry, which has no name."""
        return self.mapped(np.ones((1, len(self.names))), [""])

    def before(self, intervals: int = 1) -> "Linear":
        """The same, so many intervals earlier."""
        if not isinstance(intervals, int | np.integer) or intervals < 0:
            raise InputError(f"before({intervals!r}): give a whole number of intervals, 0 or more.")
        terms = {Symbols(kind, lag + intervals): own for (kind, lag), own in self.terms.items()}
        return Linear(self.names, terms, self.constant)

    def varies(self) -> np.ndarray:
        """Which entries are not constant."""
        sizes = (abs(matrix).sum(axis=1) for matrix in self.terms.values())
        return np.asarray(sum(sizes, np.zeros(len(self.names))) > 0)

    def matrix(self, symbols: Symbols, width: int) -> sparse.csr_array:
        """(entries, width) the coefficients of some symbols."""
        if (own := self.terms.get(symbols)) is None:
            return sparse.csr_array((len(self.names), width))
        if own.shape[1] == width:
            return own
        return sparse.csr_array((own.data, own.indices, own.indptr), (own.shape[0], width))

    def numbers(self, values: Any) -> np.ndarray:
        """One for each entry."""
        if isinstance(values, pd.Series) and not values.index.equals(self.names):
            at = values.index.astype(str).get_indexer(self.names)
            if len(missing := self.names[at < 0]):
                raise InputError(f"A Series has no value for {listed(missing)}. Give each one.")
            values = values.to_numpy()[at]
        try:
            return np.full(len(self.names), np.asarray(values), dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{values!r} does not fit an expression for {listed(self.names)}. Give one "
                "number, or one for each entry."
            ) from None

    @classmethod
    def stack(cls, parts: Sequence["Linear"]) -> Self:
        """One after another."""
        terms = {
            key: sparse.vstack([each.matrix(key, _width(key, parts)) for each in parts], "csr")
            for key in dict.fromkeys(key for each in parts for key in each.terms)
        }
        names = [name for each in parts for name in each.names]
        return cls(names, terms, np.concatenate([[], *(each.constant for each in parts)]))

    def __add__(self, other: Any) -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.names, self.terms, self.constant + self.numbers(other))
        left, right = self._broadcast(other), other._broadcast(self)
        if len(left.names) != len(right.names):
            raise InputError(
                f"Expressions for {listed(left.names)} and for {listed(right.names)} differ in "
                "length. Select the same entries of both, or take a sum()."
            )
        terms = left.terms | right.terms
        for key in left.terms.keys() & right.terms.keys():
            width = _width(key, (left, right))
            terms[key] = left.matrix(key, width) + right.matrix(key, width)
        return Linear(left.names, terms, left.constant + right.constant)

    def __mul__(self, factors: Any) -> "Linear":
        if isinstance(factors, Linear):
            raise InputError("A product of two expressions is not linear. Multiply by numbers.")
        positions = np.arange(len(self.names) + 1)
        diagonal = self.numbers(factors), positions[:-1], positions
        return self.mapped(sparse.csr_array(diagonal, (len(self.names),) * 2), self.names)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, divisors: Any) -> "Linear":
        return self * (1 / self.numbers(divisors))

    def __neg__(self) -> "Linear":
        return Linear(self.names, {key: -own for key, own in self.terms.items()}, -self.constant)

    def __sub__(self, other: Any) -> "Linear":
        return self + -(other if isinstance(other, Linear) else self.numbers(other))

    def __rsub__(self, other: Any) -> "Linear":
        return -self + other

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(self - other, "<=")

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(self - other, ">=")

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self - other, "==")

    def __repr__(self) -> str:
        return f"Linear({listed(self.names)})"

    def _broadcast(self, other: "Linear") -> "Linear":
        if len(self.names) != 1 or len(other.names) == 1:
            return self
        return self.mapped(np.ones((len(other.names), 1)), other.names)


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows that compare an expression with zero."""

    expression: Linear
    sense: Literal["<=", ">=", "=="]

    def __bool__(self) -> bool:
        raise InputError("A constraint is not true or false. Require a <= x <= b as two rows.")


def membership(groups: np.ndarray, count: int) -> sparse.csr_array:
    """Return (count, members), which adds members up by the group that each belongs to."""
    members = np.arange(len(groups))
    return sparse.csr_array((np.ones(len(groups)), (groups, members)), shape=(count, len(groups)))


def _width(symbols: Symbols, parts: Sequence[Linear]) -> int:
    return int(max(each.terms[symbols].shape[1] for each in parts if symbols in each.terms))
