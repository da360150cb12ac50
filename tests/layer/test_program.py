import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from reserve_learning.errors import InputError
from reserve_learning.layer.layer import DispatchLayer
from reserve_learning.layer.program import Readout, RobustProgram

# Buy each of two margins outright, at 3 and at 5.
PLAIN = {"cost": [3, 5], "directions": np.eye(2), "robust_matrix": -np.eye(2), "robust_bound": 0}
TOTAL = Readout(["total"], "variables", [[1, 1]])


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.coo_array, sparse.csc_matrix])
def test_matrices_may_be_dense_or_sparse(form):
    rows = {"robust_matrix": form(-np.eye(2)), "matrix": form(np.array([[1, 1]])), "lower": 10}
    assert DispatchLayer(RobustProgram(**PLAIN | rows))([1, 2]).item() == pytest.approx(
        3 * 8 + 5 * 2
    )


def test_defaults():
    program = RobustProgram(**PLAIN)
    assert program.series == ("error_0", "error_1") and program.conditions is None
    assert list(program.labels.index) == ["direction_0", "direction_1"]
    assert program.shortage_cost == 1000
    assert RobustProgram(**PLAIN | {"cost": [3, -500]}).shortage_cost == 5000
    assert RobustProgram(**PLAIN, prices=[200], price_matrix=[[0], [1]]).shortage_cost == 2050


def test_the_program_keeps_its_own_copy_of_the_arrays():
    cost, matrix = np.array([3.0, 5.0]), sparse.csr_array(-np.eye(2))
    program = RobustProgram(**PLAIN | {"cost": cost, "robust_matrix": matrix})
    cost[:], matrix.data[:] = 0, -2
    assert DispatchLayer(program)([1, 2]).item() == pytest.approx(13)


def test_free_variables_and_a_direction_that_no_row_keeps():
    changes = {"robust_direction": [0, 0], "bounds": (None, None)}
    solution = DispatchLayer(RobustProgram(**PLAIN | changes)).solve([[-2, 7]] * 20)
    np.testing.assert_allclose(solution.cost, -16)
    np.testing.assert_allclose(solution.margin_price, [[8, 0]] * 20)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"cost": [3, np.nan]}, r"cost\[1\] is nan"),
        ({"cost": ["a", "b"]}, "cost is not an array of numbers"),
        ({"cost": []}, "must not be empty"),
        ({"directions": [1, 2]}, r"directions has shape \(2,\). Give it shape \(any, any\)"),
        ({"robust_matrix": np.eye(3)}, r"robust_matrix has shape \(3, 3\).*\(any, 2\)"),
        ({"robust_matrix": sparse.diags_array([1, np.inf])}, r"robust_matrix\[1, 1\] is inf"),
        ({"robust_matrix": np.ones((3, 2))}, "Give robust_direction"),
        ({"robust_bound": -np.inf}, r"robust_bound\[0\] is -inf"),
        ({"robust_direction": [0, 2]}, r"robust_direction\[1\] is 2.*from 0 to 1"),
        ({"robust_lazy": [0, 2]}, "not a mask"),
        ({"matrix": [[1, 1]]}, "matrix goes with lower, upper or both"),
        ({"upper": 4}, "matrix goes with lower, upper or both"),
        ({"matrix": [[1, 1]], "lower": 2, "upper": 1}, r"lower\[0\] is 2, above upper\[0\]"),
        ({"bounds": 5}, "must be a pair"),
        ({"bounds": (0, [1, -1])}, r"bounds\[0\]\[1\] is 0, above"),
        ({"shortage_cost": 0}, "Make it positive"),
        ({"robust_shift": np.ones((2, 1))}, "need conditions"),
        ({"conditions": pd.Series([1, 2], ["a", "a"])}, "'a' more than once"),
        ({"prices": [1]}, "prices go with price_matrix"),
        ({"prices": [1], "price_matrix": [[1, 1]]}, r"price_matrix has shape .*\(2, 1\)"),
        ({"integer": [0, 2]}, "integer is not a mask"),
        ({"mip_gap": 1}, "Give a share of the cost"),
        ({"time_limit": 0}, "Give the seconds"),
        ({"series": ["wind"]}, "series has 1 names. Give 2"),
        ({"labels": pd.DataFrame({"kind": ["up", "up"]})}, "'kind' and 'element'"),
        ({"tables": {"cost": TOTAL}}, "cannot be named 'cost'"),
        ({"tables": {"t": Readout(["a"], "variable", [[1, 1]])}}, "Did you mean 'variables'"),
        ({"tables": {"t": Readout(["a"], "variables", [[1]])}}, r"tables\['t'\].matrix has shape"),
    ],
)
def test_a_bad_statement_is_refused(changes, complaint):
    with pytest.raises(InputError, match=complaint):
        RobustProgram(**PLAIN | changes)


def test_numbers_that_highs_cannot_take_are_refused():
    with pytest.raises(InputError, match="too large"):
        DispatchLayer(RobustProgram(**PLAIN | {"robust_matrix": -1e16 * np.eye(2)}))([1, 1])
