from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.errors import InfeasibleError, InputError

PART = "1 (island of bus 4)"
MAIN = (
    {1: 0, 2: 30, 3: 120},
    [(1, 0, 300, [10, 0]), (3, 0, 200, [35, 0])],
    [(1, 2, 0.1, 90), (2, 3, 0.2, 90), (1, 3, 0.1, 80)],
)
SMALL = (
    {4: 0, 5: 50, 6: 0},
    [(4, 0, 90, [60, 0]), (5, 0, 60, [80, 0])],
    [(4, 5, 0.1, 40), (4, 5, 0, 30), (5, 6, 0.1, 0)],
)
BOTH = (MAIN[0] | SMALL[0], MAIN[1] + SMALL[1], MAIN[2] + SMALL[2])


@pytest.mark.parametrize(
    "options", [{"build": rl.zonal_program}, {}, {"outages": True}], ids=["zonal", "lines", "n-1"]
)
@pytest.mark.parametrize("forecasts", [None, [140, 60]])
def test_two_islands_cost_what_they_cost_apart(case_file, solve, options, forecasts):
    both = solve(rl.read_system(case_file(*BOTH)), 8, forecasts, **options)
    apart = [
        solve(rl.read_system(case_file(*part)), 8, forecasts and [forecasts[at]], **options)
        for at, part in enumerate((MAIN, SMALL))
    ]
    assert both.shortfall_mw == 0
    assert both.cost == pytest.approx(sum(each.cost for each in apart))
    np.testing.assert_allclose(both.dispatch, np.concatenate([each.dispatch for each in apart]))
    assert both.zone_reserves.to_dict() == pytest.approx({"1": 8, PART: 8})


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"series": ["zone 1"]}, [[0.75], [0.25]]),
        ({"series": ["1", PART]}, [[1, 0], [0, 1]]),
        ({"exposure": pd.DataFrame({"zone": [1], "load": [1.0]})}, [[0.75], [0.25]]),
        ({"exposure": pd.DataFrame({"zone": [1, PART], "load": [1, 2]})}, [[1], [2]]),
    ],
)
def test_a_zones_errors_are_shared_among_its_islands(case_file, options, expected):
    np.testing.assert_allclose(rl.read_system(case_file(*BOTH), **options).exposure, expected)


def test_a_zone_with_no_unit_borrows_reserve_from_its_own_island_only(case_file, solve):
    zones = {1: "a", 2: "b", 3: "a", 4: "c", 5: "c", 6: "c"}
    solution = solve(rl.read_system(case_file(*BOTH), zones=zones, series=["b"]), 10)
    assert solution.reserves.tolist() == pytest.approx([6, 4, 0, 0])


@pytest.mark.parametrize(("low", "high"), [(0, 500), (20, 500), ("-Inf", "Inf")])
def test_a_unit_cut_off_from_all_load_is_left_out(case_file, solve, low, high):
    loads, units, lines = MAIN
    system = rl.read_system(case_file(loads | {9: 0}, [*units, (9, low, high, [1, 0])], lines))
    assert "Left out 1 unit cut off from all load: 'gen 3'." in system.notes
    assert solve(system, 10, build=rl.zonal_program).cost == pytest.approx(1500 + 10 * 2)


@pytest.mark.parametrize("build", [rl.zonal_program, rl.network_program])
def test_an_island_that_is_short_is_named(case_file, build):
    system = rl.read_system(case_file(BOTH[0] | {5: 170}, *BOTH[1:]))
    with pytest.raises(InfeasibleError, match=r"The island of .* is 20 MW short"):
        build(system)


def test_an_island_with_errors_needs_a_unit_that_responds(case_file):
    path = case_file(BOTH[0], [*MAIN[1], (5, 50, 50, [1, 0])], BOTH[2])
    with pytest.raises(InputError, match=r"No unit can balance an error in zone '1 \(island"):
        rl.network_program(rl.read_system(path))
    program = rl.network_program(rl.read_system(path, series=["bus 3"]))
    assert rl.DispatchLayer(program).solve(
        5.0 * (program.labels.index == f"{PART} up")
    ).shortfall_mw == pytest.approx(5)


def test_a_zone_cannot_span_islands(case_file):
    system = rl.read_system(case_file(*MAIN))
    with pytest.raises(InputError, match="row '3': no line joins it to the rest of zone '1'"):
        replace(system, network=replace(system.network, lines=system.network.lines[:1]))
