"""The small dense LP that is left when values that never change their status are eliminated."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reserve_learning.layer.working import AT_LOWER, BASIC, WorkingProgram


def resting_values(basis: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the bound at which each value rests in a basis; zero if it is basic or has none."""
    values = np.where(basis == AT_LOWER, lower, upper)
    return np.where((basis != BASIC) & np.isfinite(values), values, 0.0)


def moving_parameters(
    working: WorkingProgram, reference: np.ndarray, changing: np.ndarray
) -> np.ndarray:
    """Mask the working parameters that keep their status, yet enter a row that may bind."""
    may_bind = ((reference != BASIC) | changing)[len(working.cost) :]
    entering = (abs(working.transpose) @ may_bind)[working.given] > 0
    return entering & ((reference != BASIC) & ~changing)[working.given]


class Core:
    """A working program, restricted to the bases that differ from a reference in known places.

    Most values have the same status in every optimal basis that a run meets: a dear unit stays
    off, a strong line never binds. The rest are the *members* of::

        minimise  cost @ v   subject to   system @ v = right_side,  lower <= v <= upper

    An optimum of the core is only a candidate, since the eliminated values have bounds and prices
    too. The members are the changing values, with their parameters last, and then the other
    parameters that move them.

    Args:
        reference: For each working value, its status in one optimal basis.
        changing: A mask of the working values that may have another status.

    Attributes:
        members: The members' places among the working values.
        changing: How many of the members may change their status.
        inside: The members that are in the reference basis, one for each row of the system.
        outside: The other members.
        given: Where the parameters are among the members.
        parameters: Those parameters' places among the working parameters.
    """

    def __init__(
        self, working: WorkingProgram, reference: np.ndarray, changing: np.ndarray
    ) -> None:
        rows, width = working.matrix.shape
        n = working.given.start
        moving = moving_parameters(working, reference, changing)
        self.working = working
        self.parameters = np.concatenate(
            [changing[working.given].nonzero()[0], moving.nonzero()[0]]
        )
        plain = np.concatenate([changing[:n].nonzero()[0], width + changing[width:].nonzero()[0]])
        self.members = members = np.concatenate([plain, n + self.parameters])
        self.changing, self.given = int(changing.sum()), slice(len(plain), len(members))
        self.lower, self.upper = working.lower[members], working.upper[members]
        self.movable, self.floor = working.movable[members], working.floor[self.parameters]

        # With the rows' activities as values too, the program reads: whole @ values = 0.
        whole = sparse.hstack([working.matrix.tocsc(), -sparse.eye_array(rows, format="csc")])
        basic = np.flatnonzero(reference == BASIC)
        factors = splu(whole[:, basic])
        self.inside = np.flatnonzero(reference[members] == BASIC)
        self.outside = np.flatnonzero(reference[members] != BASIC)
        inside = np.searchsorted(basic, members[self.inside])

        # All values are affine in the members that are outside the reference basis.
        fixed = resting_values(reference, working.lower, working.upper)
        fixed[members] = 0.0
        response = -factors.solve(whole[:, members[self.outside]].toarray())
        fixed[basic] = -factors.solve(whole @ fixed)
        self.system = np.zeros((len(inside), len(members)))
        self.system[:, self.inside] = np.eye(len(inside))
        self.system[:, self.outside] = -response[inside]
        self.right_side = fixed[basic[inside]]
        self._columns = np.zeros((width, len(self.outside) + 1))
        self._columns[basic[basic < width], :-1] = response[basic < width]
        self._columns[:, -1] = fixed[:width]
        idle = (reference != BASIC)[working.given]
        idle[self.parameters] = False
        self._idle = np.flatnonzero(idle)

        # All duals are affine in the reduced costs of the members that are inside it.
        cost = np.concatenate([working.cost, np.zeros(rows)])
        sides = np.zeros((rows, len(inside) + 1))
        sides[inside, np.arange(len(inside))], sides[:, -1] = -1.0, cost[basic]
        self._duals = factors.solve(sides, trans="T")
        self._duals[reference[width:] == BASIC] = 0.0
        self.cost = (cost - whole.T @ self._duals[:, -1])[members]
        self.cost[self.inside] = 0.0
        self._own_columns, self._own_rows = (
            (members < width).nonzero()[0],
            (members >= width).nonzero()[0],
        )
        self.size = self._columns.size + self._duals.size

    def expand(
        self, given: np.ndarray, values: np.ndarray, reduced: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn ``(s, members)`` values and reduced costs into the working columns and duals.

        ``given`` is ``(s, working parameters)``.
        """
        ones = np.ones((1, len(values)))
        columns = self._columns @ np.concatenate([values.T[self.outside], ones])
        columns[self.members[self._own_columns]] = values.T[self._own_columns]
        columns[self.working.given.start + self._idle] = given.T[self._idle]
        duals = self._duals @ np.concatenate([reduced.T[self.inside], ones])
        duals[self.members[self._own_rows] - len(columns)] = reduced.T[self._own_rows]
        return columns.T, duals.T
