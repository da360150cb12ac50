import copy
import functools
import json
import logging
import subprocess
import sys
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from reserve_learning import DispatchLayer, System, network_program, read_system, zonal_program
from reserve_learning.errors import InputError
from reserve_learning.grid.ieee118 import case118


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def build():
    """One of everything, with gaps in the numbering."""
    net = pp.create_empty_network(sn_mva=50)
    for bus, kv in {3: 220, 8: 220, 11: 110, 12: 110, 20: 110, 21: 110, 30: 20, 40: 110}.items():
        pp.create_bus(net, kv, index=bus, zone="hv" if kv > 200 else "lv", in_service=bus != 40)

    def line(start, end, km, **options):
        options = {"max_loading_percent": 100, "max_i_ka": 1.0} | options
        return pp.create_line_from_parameters(net, start, end, km, 0.05, 0.4, 9, **options)

    line(3, 8, 40, name="Trunk", index=5)
    line(11, 12, 20, parallel=2, max_i_ka=0.2, df=0.9, max_loading_percent=80)
    line(12, 20, 15)
    line(11, 21, 60, max_loading_percent=np.nan)
    line(11, 20, 9, in_service=False)
    pp.create_switch(net, 12, line(12, 21, 5), "l", closed=False)
    line(12, 40, 5)
    pp.create_switch(net, 20, 21, "b")
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5}
    tap |= {"tap_changer_type": "Ratio", "shift_degree": 2, "max_loading_percent": 100}
    pp.create_transformer_from_parameters(net, 3, 11, 250, 220, 110, 0.3, 12, 0, 0, **tap)
    windings = (220, 110, 20, 90, 90, 40, 30, 32, 34, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(net, 8, 20, 30, *windings, max_loading_percent=100)
    pp.create_impedance(net, 11, 20, 0.01, 0.9, 100)
    for bus, load in {12: 90, 21: 110, 30: 25, 40: 7}.items():
        pp.create_load(net, bus, load, scaling=0.9)
    pp.create_load(net, 8, 500, in_service=False)
    pp.create_shunt(net, 12, 5, p_mw=1.5, step=2, max_step=2)
    pp.create_storage(net, 11, 4, 10)
    pp.create_ward(net, 8, 3, 0, 2, 0)
    pp.create_ext_grid(net, 3, min_p_mw=-50, max_p_mw=400)
    pp.create_gen(net, 21, 10, min_p_mw=5, max_p_mw=150, controllable=True, index=4)
    pp.create_gen(net, 12, 8, min_p_mw=0, max_p_mw=50, controllable=False)
    pp.create_gen(net, 11, 8, min_p_mw=0, max_p_mw=50, controllable=True, in_service=False)
    pp.create_sgen(net, 30, 12, scaling=0.5, controllable=False)
    pp.create_sgen(net, 12, 0, min_p_mw=0, max_p_mw=15, controllable=True)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, 60, 11], [60, 400, 17]])
    pp.create_pwl_cost(net, 4, "gen", [[5, 20, 31], [20, 150, 44]])
    pp.create_pwl_cost(net, 1, "sgen", [[0, 5, 20], [5, 15, 25]])
    return net


@pytest.fixture(scope="module")
def original():
    return quietly(build)


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


@pytest.fixture(scope="module")
def system(original):
    return read_system(original)


@functools.cache
def own_case(name):
    return quietly(getattr(pandapower.networks, name))


def solve(source, **options):
    system = source if isinstance(source, System) else read_system(source, **options)
    program = network_program(system)
    return DispatchLayer(program).solve(np.zeros(len(program.directions)))


def test_cost_flows_and_prices_match_pandapowers_dc_opf(net):
    ours = solve(net)
    net.line["max_loading_percent"] = net.line["max_loading_percent"].fillna(0)
    quietly(pp.rundcopp, net)
    assert ours.line_price["line 6"] > 0
    assert ours.cost == pytest.approx(net.res_cost, rel=1e-6)
    theirs = {f"line {row}": net.res_line.p_from_mw[row] for row in (6, 7, 8)} | {
        "Trunk": net.res_line.p_from_mw[5],
        "trafo 0": net.res_trafo.p_hv_mw[0],
        "trafo3w 0 hv": net.res_trafo3w.p_hv_mw[0],
        "trafo3w 0 mv": -net.res_trafo3w.p_mv_mw[0],
        "trafo3w 0 lv": -net.res_trafo3w.p_lv_mw[0],
        "impedance 0": net.res_impedance.p_from_mw[0],
    }
    assert ours.flows.to_dict() == pytest.approx(theirs, abs=1e-3)
    for bus in (3, 12, 20, 30):
        assert ours.nodal_price[str(bus)] == pytest.approx(net.res_bus.lam_p[bus], abs=1e-3)


@pytest.mark.parametrize("name", ["case5", "case30", "case118"])
def test_pandapowers_own_cases_match_its_dc_opf(name):
    net = copy.deepcopy(own_case(name))
    ours = solve(net, segments=400)
    quietly(pp.rundcopp, net)
    assert ours.cost == pytest.approx(net.res_cost, rel=1e-5)
    # Units with the same curve tie, so flows are compared at our dispatch.
    for table in ("gen", "sgen"):
        net[table]["p_mw"] = [ours.dispatch[f"{table} {row}"] for row in net[table].index]
    quietly(pp.rundcpp, net)
    np.testing.assert_allclose(ours.flows[: len(net.line)], net.res_line.p_from_mw, atol=1e-3)


def test_the_import_says_what_it_leaves_out_and_changes_nothing(net, original, caplog):
    with caplog.at_level(logging.DEBUG):
        notes = "\n".join(read_system(net).notes)
    assert not caplog.records
    assert quietly(pp.toolbox.nets_equal, net, original)
    for told in (
        "bus out of service: '40'",
        "'line 9', 'line 10' and 'line 11'",
        "'21 into 20'",
        "unlimited: 'line 8'",
        "unit out of service: 'gen 6'",
        "2 loads out of service",
        "fixed, with no reserve, for 'gen 5' and 'sgen 0'",
    ):
        assert told in notes


@pytest.mark.parametrize(("name", "write"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
def test_files_give_what_the_net_gives(net, system, tmp_path, name, write):
    if write is pp.to_excel:
        pytest.importorskip("xlsxwriter")
    quietly(write, net, str(tmp_path / name))
    saved = read_system(tmp_path / name)
    assert solve(saved).flows.to_dict() == pytest.approx(solve(system).flows.to_dict())
    assert saved.notes == system.notes


def test_a_json_file_cannot_have_a_module_imported(net, tmp_path, monkeypatch):
    (tmp_path / "my_controllers.py").write_text("raise RuntimeError('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    custom = {"_module": "my_controllers", "_class": "Tap", "_object": "{}"}
    content = json.loads(quietly(pp.to_json, net))
    table = {"columns": ["object"], "index": [0], "data": [[custom]]}
    content["_object"]["controller"]["_object"] = json.dumps(table)
    content["_object"]["extra"] = custom
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert "Ignored the tables 'controller'." in read_system(tmp_path / "net.json").notes
    with pytest.raises(RuntimeError, match="imported"):
        quietly(pp.from_json, str(tmp_path / "net.json"))


def test_a_dc_line_is_a_fixed_transfer(net):
    quietly(pp.create_dcline, net, 3, 12, 20, 5, 1, 1.0, 1.0)
    dispatch = solve(net).dispatch
    assert (dispatch["dcline 0 sending"], dispatch["dcline 0 receiving"]) == (-20, 18)


@pytest.fixture(scope="module")
def bare_feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.05, 0.4, 0, 1, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 50)
    pp.create_load(net, 1, 10, controllable=False)
    return net


@pytest.fixture
def feeder(bare_feeder):
    """An external grid at 50 $/MWh with no limits, a line, and 10 MW of load."""
    return copy.deepcopy(bare_feeder)


def add_unit(net, bus, p_max, price):
    unit = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=p_max, controllable=True)
    pp.create_poly_cost(net, unit, "gen", price)


def test_an_external_grid_with_no_limits_takes_any_export(feeder):
    pp.create_sgen(feeder, 1, 50)
    system = read_system(feeder)
    assert solve(system).cost == pytest.approx(-2000)
    assert any("Limits are missing for 'ext_grid 0'" in note for note in system.notes)
    feeder.sgen["in_service"] = False
    quietly(add_unit, feeder, 1, 100, 30)
    assert solve(feeder).cost == pytest.approx(-1500)


def test_an_external_grid_that_only_exports_is_no_load(feeder):
    feeder.ext_grid[["min_p_mw", "max_p_mw"]] = [-60, 0]
    quietly(add_unit, feeder, 1, 100, 30)
    assert solve(feeder).cost == pytest.approx(70 * 30 - 60 * 50)


@pytest.mark.parametrize(("bid", "served"), [(80, 40), (20, 5)])
def test_a_controllable_load_is_served_as_in_pandapowers_opf(feeder, bid, served):
    load = quietly(lambda: pp.create_load(feeder, 1, 7, min_p_mw=5, max_p_mw=40, controllable=True))
    quietly(pp.create_poly_cost, feeder, load, "load", -bid)
    ours = solve(system := read_system(feeder))
    quietly(pp.rundcopp, feeder)
    assert system.zones.load_mw.sum() == 10 + served
    assert ours.dispatch["ext_grid 0"] == pytest.approx(feeder.res_ext_grid.p_mw[0], abs=1e-3)
    assert ours.cost - bid * served == pytest.approx(feeder.res_cost, abs=0.01)


def test_a_controllable_loads_piecewise_bid(feeder):
    load = quietly(lambda: pp.create_load(feeder, 1, 7, max_p_mw=40, controllable=True))
    quietly(pp.create_pwl_cost, feeder, load, "load", [[0, 15, -80], [15, 40, -20]])
    assert solve(feeder).dispatch.to_dict() == pytest.approx({"ext_grid 0": 25, "load 1": 0})


def test_islands_balance_as_in_pandapowers_opf(feeder):
    def extend(net):
        far, alone = pp.create_buses(net, 2, 110)
        grid = pp.create_ext_grid(net, far, min_p_mw=0, max_p_mw=99)
        pp.create_poly_cost(net, grid, "ext_grid", 20)
        pp.create_load(net, far, 25, controllable=False)
        add_unit(net, alone, 100, 1)
        pp.rundcopp(net)

    quietly(extend, feeder)
    zonal = DispatchLayer(zonal_program(system := read_system(feeder))).solve([0.0, 0.0])
    assert [solve(system).cost, zonal.cost] == pytest.approx([feeder.res_cost] * 2, abs=0.01)


@pytest.mark.parametrize(("ours", "theirs"), [(0.0, 1e-6), (-0.1, -0.1)])
def test_zero_and_negative_reactances_match_pandapowers_opf(net, ours, theirs):
    net.line["max_loading_percent"] = net.line["max_loading_percent"].fillna(0)
    net.line.loc[7, "x_ohm_per_km"] = ours
    solution = solve(net)
    net.line.loc[7, "x_ohm_per_km"] = theirs
    quietly(pp.rundcopp, net)
    assert solution.cost == pytest.approx(net.res_cost, rel=1e-5)
    assert solution.flows["line 7"] == pytest.approx(net.res_line.p_from_mw[7], abs=0.01)


@pytest.mark.parametrize("version", ["2.14.0", "3.99.0"])
def test_files_of_older_and_newer_formats(feeder, tmp_path, version):
    feeder.version = feeder.format_version = version
    quietly(pp.to_json, feeder, str(tmp_path / "net.json"))
    assert solve(tmp_path / "net.json").cost == pytest.approx(500)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("load", 1, "p_mw", np.nan, "load 1: p_mw is 'nan'"),
        ("load", 1, "bus", 99, "load 1: bus 99 is not in the table"),
        ("bus", 8, "vn_kv", 0.0, "bus 8: vn_kv"),
        ("bus", 8, "zone", None, "Bus '8'.* has no zone"),
        ("pwl_cost", 1, "element", 6, "no cost for 'gen 4'"),
        ("pwl_cost", 1, "points", [[5, 20, 1], [30, 40, 2]], "each range must start"),
    ],
)
def test_bad_nets(net, table, row, column, value, message):
    net[table].at[row, column] = value
    with pytest.raises(InputError, match=message):
        read_system(net)


def test_tables_of_another_layout_are_named(net):
    with pytest.raises(InputError, match="'load' has no column 'p_mw'"):
        read_system({**net, "load": net.load.drop(columns="p_mw")})
    with pytest.raises(InputError, match="'load' has a row labelled 'MW'"):
        read_system({**net, "load": net.load.rename(index={0: "MW"})})


def test_buses_joined_by_a_switch_share_a_zone(net):
    with pytest.raises(InputError, match="joins bus '21' to bus '20'"):
        read_system(net, zones={bus: bus > 20 for bus in net.bus.index})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("net.json", '{"bus":\n', "line 2: not valid JSON"),
        ("net.json", "[1]", "not a pandapower net"),
        ("net.json", '{"bus": 1}', "no table 'bus'"),
        ("net.xlsx", "bus,zone", "not an Excel workbook"),
    ],
)
def test_foreign_files(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_system(tmp_path / name)


def test_pandapower_is_imported_only_when_needed():
    code = (
        "import sys; from reserve_learning.grid.ieee118 import ieee118_system; ieee118_system(); "
        "sys.exit('pandapower' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_built_in_case_is_the_net_that_pandapower_loads():
    ours, theirs = read_system(case118()), read_system(own_case("case118"))
    pd.testing.assert_frame_equal(ours.generators, theirs.generators)
    pd.testing.assert_frame_equal(ours.network.buses, theirs.network.buses)
    unrated = theirs.network.lines.assign(rating_mw=np.nan, emergency_rating_mw=np.nan)
    pd.testing.assert_frame_equal(ours.network.lines, unrated, rtol=1e-12)
