"""A robust program, restated so that a sample moves nothing but the bounds of columns."""

import numpy as np
from scipy import sparse

from reserve_learning.layer.program import RobustProgram


class StandardForm:
    """The LP that the solvers see::

        minimise    cost @ z + constant + shortage_cost * sum(margins)
        subject to  row_lower <= matrix @ z <= row_upper

    The columns are ``z = (x, conditions, held)``. Each condition is a column fixed at its value.
    ``held = margins - shortfall`` lies between ``min(margins, 0)`` and ``margins``, and earns the
    shortage cost. The rows are the ordinary ones, then the robust ones.

    A *sample* is the vector ``(conditions, margins)``, and its entries are *parameters*.
    Parameter ``p`` bounds column ``variables + p``, and equals it unless a margin falls short.
    """

    def __init__(self, program: RobustProgram) -> None:
        self.program = program
        self.variables = len(program.cost)
        self.conditions = program.shift.shape[1]
        directions, robust = len(program.directions), len(program.robust_bound)
        self.parameters = self.conditions + directions

        keeps = sparse.csr_array(
            (np.ones(robust), (np.arange(robust), program.robust_direction)), (robust, directions)
        )
        self.matrix = sparse.block_array(
            [
                [program.matrix, -program.shift, None],
                [program.robust_matrix, -program.robust_shift, keeps],
            ],
            format="csr",
        )
        self.row_lower = np.concatenate([program.lower, np.full(robust, -np.inf)])
        self.row_upper = np.concatenate([program.upper, program.robust_bound])
        self.lazy = np.concatenate([program.lazy, program.robust_lazy])
        self.cost = np.concatenate(
            [program.cost, np.zeros(self.conditions), np.full(directions, -program.shortage_cost)]
        )
