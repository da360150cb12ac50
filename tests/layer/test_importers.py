"""Programs read from CVXPY and from MPS files, against CVXPY's own solves and sums by hand."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.errors import InputError

# Coal and gas serve 120 MW. Gas has 30 to spare, and coal must keep its margin above 90.
MPS = """\
NAME two
ROWS
 N cost
 E load
 G reserve
 L gas_room
 L coal_floor
COLUMNS
 coal cost 10 load 1
 coal coal_floor -1
 gas cost 20 load 1
 gas gas_room 1
 held cost 2 reserve 1
 held gas_room 1
RHS
 rhs load 120 gas_room 50
 rhs reserve 5 coal_floor -90
 rhs cost -7
BOUNDS
 UP bound coal 100
ENDATA
"""
ROWS = {"reserve": 0, "coal_floor": [-1]}


@pytest.fixture
def read(tmp_path):
    def read(content=MPS, margins=ROWS, directions=((1,), (-1,)), **keywords):
        path = tmp_path / "żółw.sif"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return rl.RobustProgram.from_mps(path, margins=margins, directions=directions, **keywords)

    return read


@pytest.mark.parametrize(
    "content",
    [MPS, gzip.compress(MPS.encode()), MPS.replace("\n", "\r\n").encode("utf-16"), f"\ufeff{MPS}"],
    ids=["plain", "gzip", "windows", "mark"],
)
def test_a_margin_tightens_a_row_of_either_sense(read, content):
    layer = rl.DispatchLayer(read(content, shortage_cost=300))
    margins = torch.tensor([[10.0, 4], [28, 11]], requires_grad=True)
    cost = layer(margins)
    cost.sum().backward()
    assert cost.tolist() == [1407 + 2 * 15, 1407 + 2 * 30 + 300 * (3 + 1)]
    assert margins.grad.tolist() == [[2, 0], [300, 300]]
    assert layer.solve([10, 4]).variables.to_dict() == {"coal": 100, "gas": 20, "held": 15}


def test_a_file_may_maximise_have_integers_and_be_given_names_and_prices(read):
    text = MPS.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace(" cost ", " cost -")
    text = text.replace("--", "").replace(" held cost", " m 'MARKER' 'INTORG'\n held cost")
    text = text.replace("RHS", " m 'MARKER' 'INTEND'\nRHS").replace("ENDATA", " PL b held\nENDATA")
    directions = pd.DataFrame({"load": [1, -1]}, ["up", "down"])
    prices = {"prices": [0], "price_matrix": [[0], [1], [0]]}
    program = read(text, {"reserve": "up", "coal_floor": "down"}, directions, **prices)
    assert program.series == ("load",) and "maximises" in program.notes[0]
    cost = rl.DispatchLayer(program)(pd.Series({"down": 0, "up": 10.5}), prices=[3])
    assert cost.item() == pytest.approx(1407 + 2 * 16 + 3 * 20)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"margins": {"reserv": 0}}, "Did you mean 'reserve'"),
        ({"margins": {"load": 0}}, "'load' is an equality or a range"),
        ({"margins": {"reserve": 2}}, r"margins\['reserve'\] is 2.*from 0 to 1"),
        ({"margins": ["reserve"]}, "margins must map"),
        ({"content": MPS.replace("ENDATA", "QUADOBJ\n gas gas 2\nENDATA")}, "quadratic in 'gas'"),
        ({"content": MPS.replace("UP bound", "SC bound")}, "'coal' is semi-continuous"),
        ({"content": MPS.replace("cost 20", "cost 20,5")}, "line 11: '20,5' is not a number"),
        ({"content": MPS.replace("gas gas_room", "gas gas_rom")}, "gas_rom"),
        ({"content": MPS.replace(" gas gas_room 1", " gas load 2")}, "duplicate"),
        ({"content": MPS[: MPS.index("BOUNDS")]}, "cut short"),
        ({"content": ""}, "cut short"),
        ({"content": gzip.compress(MPS.encode())[:50]}, "cannot be read"),
    ],
)
def test_a_bad_file_is_refused(read, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        read(**changes)


@pytest.fixture
def cp():
    return pytest.importorskip("cvxpy")


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("sense", [1, -1])
def test_costs_and_variables_are_those_of_cvxpy(cp, sense, integer):
    rng = np.random.default_rng(0)
    m, c, p = cp.Parameter(3, nonneg=True), cp.Parameter(2), cp.Parameter(3)
    fee = cp.Parameter((2, 3), value=rng.uniform(1, 2, (2, 3)))
    x, spare = cp.Variable((2, 3), nonneg=True, name="x"), cp.Variable(2, bounds=[-1, c[0]])
    built = cp.Variable(3, name="built", **({"boolean": True} if integer else {"bounds": [0, 1]}))
    cost = cp.sum(cp.multiply(fee, x)) + p @ x[0] + cp.norm1(spare - 1) + cp.max(x) + 5
    cost += rng.uniform(1, 9, 3) @ built + 2 * c[1] - p[2] + cp.pos(m[2] - 1)
    constraints = [
        cp.sum(x, axis=1) == c + spare,
        2 * m + x[0] <= 4 + 9 * built,
        m[0] + 3 * m[1] <= cp.sum(x[1]) + c[1] + 9 * built[0],
        x[1, 2] <= 1.5,
        -2 * x[1, 0] >= -5,
    ]
    problem = cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), constraints)
    program = rl.RobustProgram.from_cvxpy(
        problem, margins=m, directions=np.eye(3), conditions=c, prices=p
    )
    layer, samples = rl.DispatchLayer(program), rng.uniform(1, 3, (6, 8))
    solution = layer.solve(*np.split(samples, [3, 5], axis=1))
    for at, sample in enumerate(samples):
        m.value, c.value, p.value = np.split(sample, [3, 5])
        assert solution.cost[at] == pytest.approx(sense * problem.solve(cp.SCIPY), rel=1e-7)
        np.testing.assert_allclose(solution.x.loc[at], x.value.ravel(), atol=1e-7)
        np.testing.assert_allclose(solution.built.loc[at], built.value, atol=1e-7)
    assert solution.x.columns[1] == "x[0, 1]" and program.has_integers == integer
    with pytest.raises(InputError, match="no nominal prices"):
        layer(samples[0, :3], samples[0, 3:5])


def test_the_parameters_values_are_nominal_and_their_gradients_the_duals(cp):
    x, margin = cp.Variable(2, name="cost"), cp.Parameter(1)
    load, offers = cp.Parameter(value=120.0), cp.Parameter(2, value=[10, 20])
    limits = [cp.sum(x) == load, x >= 0, x[0] + margin <= 100]
    program = rl.RobustProgram.from_cvxpy(
        cp.Problem(cp.Minimize(offers @ x), limits),
        margin,
        [[1]],
        load,
        offers,
        condition_names=["load"],
    )
    layer = rl.DispatchLayer(program)
    assert layer([5]) == 950 + 500 and program.conditions.to_dict() == {"load": 120}
    inputs = [torch.tensor(each, requires_grad=True) for each in ([5.0], [130.0], [10.0, 25])]
    slopes = torch.autograd.grad(layer(*inputs), inputs)
    assert [each.tolist() for each in slopes] == [[15], [25], [95, 35]]


@pytest.mark.parametrize(
    ("objective", "constraint", "complaint"),
    [
        ("cp.sum_squares(x)", "m <= x", r"the objective is not linear.*quad_over_lin\(x"),
        ("p @ x", "m + cp.norm2(x) <= 9", "constraint 1 is not linear.*Pnorm"),
        ("p @ x", "cp.abs(x) >= m", "constraint 1 is not linear"),
        ("p @ x", "cp.SOC(x[0], m)", "constraint 1 is not linear"),
        ("p @ x", "cp.multiply(c, x) >= m", "'c' is in the matrix.*constraint 1"),
        ("p @ x", "known * x >= m", "'known' is in the matrix"),
        ("p @ x", "x >= m + known * known", "not linear in the Parameter 'known'"),
        ("p @ x", "x >= m + unknown", "'unknown' has no value"),
        ("p @ x", "x >= m + p", "'p' is given as prices, but is in constraint 1"),
        ("c @ x", "x >= m", "'c' is given as conditions, but is in the objective"),
        ("m @ x", "x >= m", "'m' is given as margins, but is in the objective"),
        ("p @ x", "x <= m", "does not tighten constraint 1"),
        ("p @ x", "x == m", "does not tighten constraint 1"),
        ("p @ x", "x <= 1", "'m', which is not in the problem"),
        ("cp.trace(cp.Variable((2, 2), PSD=True, name='Q'))", "x >= m", "'Q' is declared PSD"),
    ],
)
def test_what_is_no_linear_program_is_named(cp, objective, constraint, complaint):
    names = {name: cp.Parameter(2, name=name) for name in ("m", "c", "p", "unknown")}
    names |= {"x": cp.Variable(2, name="x"), "known": cp.Parameter(name="known", value=2), "cp": cp}
    x, c, p = (names[each] for each in "xcp")
    cost = eval(objective, names) + p[0]
    problem = cp.Problem(cp.Minimize(cost), [x >= c, eval(constraint, names)])
    with pytest.raises(InputError, match=complaint):
        rl.RobustProgram.from_cvxpy(problem, names["m"], np.eye(2), conditions=c, prices=p)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_gradients_are_those_of_cvxpylayers(cp):
    peer = pytest.importorskip("cvxpylayers.torch")
    rng = np.random.default_rng(0)
    x, parameters = cp.Variable(6), [cp.Parameter(size) for size in (3, 1, 6)]
    m, c, p = parameters
    limits = [rng.uniform(0, 1, (3, 6)) @ x >= m, cp.sum(x) == 4 + c, x >= 0, x <= 2]
    problem = cp.Problem(cp.Minimize(p @ x), limits)
    inputs = [
        torch.tensor(rng.uniform(0.5, 2, (8, it.size)), requires_grad=True) for it in parameters
    ]
    layer = rl.DispatchLayer(rl.RobustProgram.from_cvxpy(problem, m, np.eye(3), c, p))
    exact = {"eps": 1e-10, "max_iters": 10**6, "mode": "dense"}
    (theirs,) = peer.CvxpyLayer(problem, parameters, [x])(*inputs, solver_args=exact)
    weights = torch.tensor(rng.normal(size=6))
    for pair in (
        (layer(*inputs), (inputs[2] * theirs).sum(1)),
        (layer.variables(*inputs) @ weights, theirs @ weights),
    ):
        torch.testing.assert_close(*pair, atol=1e-6, rtol=0)
        slopes = (torch.autograd.grad(each.sum(), inputs, retain_graph=True) for each in pair)
        torch.testing.assert_close(*slopes, atol=1e-4, rtol=0)
