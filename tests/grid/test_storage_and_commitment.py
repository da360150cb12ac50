"""The tables that a horizon uses: storage, and the generators' ramps and commitment."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.errors import InputError

HORIZON = "ramp_mw_per_h,start_cost,no_load_cost,min_up_h,min_down_h,min_output_mw"
TABLES = {
    "generators": f"name,zone,p_min_mw,p_max_mw,energy_cost,reserve_cost,{HORIZON}\n"
    "coal,North,0,500,20,2,120.5,9000,300,8,4.5,200\ngas,South,0,300,45,4,,,,,,\n",
    "zones": "zone,load_mw\nNorth,100\nSouth,50\n",
    "exposure": "zone,load\nNorth,0.75\nSouth,0.25\n",
    "storage": "name,zone,power_mw,energy_mwh,efficiency,reserve_cost,reserve_hours\n"
    "battery,south,50,150.5,0.85,1.25,0.5\npumped,North,30,240,0.75,2,\n",
}


@pytest.fixture
def read(tmp_path):
    def read(change=lambda text: text, only=None):
        for title, text in TABLES.items():
            content = change(text) if only in (None, title) else text
            (tmp_path / f"{title}.csv").write_text(content, encoding="utf-8")
        return rl.read_system(tmp_path)

    return read


CHANGES = {
    "clean": lambda text: text,
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "headers as words": lambda text: text.replace(
        HORIZON,
        "Ramp (MW/h),Start cost ($),No-load cost [€/h],Min up (h),MIN DOWN H,Min output (MW)",
    ).replace("power_mw,energy_mwh", "Power (MW),Energy [MWh]"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_tables_are_read(read, change):
    system = read(change)
    np.testing.assert_array_equal(
        system.generators[HORIZON.split(",")], [[120.5, 9000, 300, 8, 4.5, 200], [np.nan] * 6]
    )
    assert system.storage.to_numpy().tolist() == [
        ["South", 50, 150.5, 0.85, 1.25, 0.5],
        ["North", 30, 240, 0.75, 2, 1],
    ]
    assert not any("ignored" in note for note in system.notes)


def test_a_unit_with_blank_cells_is_always_on(read):
    program = rl.zonal_program(read(), commitment="integer")
    solution = rl.DispatchLayer(program).solve([0.0, 0.0])
    assert solution.commitment[["coal", "gas"]].tolist() == [0, 1]
    assert solution.cost == pytest.approx(45 * 150)


def test_a_ramp_in_another_unit_is_not_taken(read):
    system = read(lambda text: text.replace("ramp_mw_per_h", "Ramp (MW/min)"))
    assert "ramp_mw_per_h" not in system.generators
    assert "ignored 'Ramp (MW/min)'" in system.notes[0]


@pytest.mark.parametrize(
    ("title", "old", "new", "message"),
    [
        ("generators", "120.5", "-1", "line 2.*ramp_mw_per_h is -1.*at least 0"),
        ("generators", "9000", "high", "line 2: 'high' in column 'start_cost' is not a number"),
        ("generators", ",300,8", ",-300,8", "line 2.*no_load_cost is -300"),
        ("generators", ",8,", ",inf,", "line 2.*min_up_h is inf"),
        ("generators", ",200", ",600", "line 2.*min_output_mw is above p_max_mw"),
        ("storage", "0.85", "85", "line 2.*efficiency is 85.*such as 0.85"),
        ("storage", "0.75", "0", "line 3.*efficiency is 0"),
        ("storage", ",240,", ",,", "line 3.*energy_mwh is blank"),
        ("storage", ",50,", ",-50,", "line 2.*power_mw is -50"),
        ("storage", ",0.5\n", ",-1\n", "line 2.*reserve_hours is -1"),
        ("storage", "south", "east", "line 2.*Unknown zone 'east'"),
        ("storage", "pumped", "gas", "line 3.*a generator has the same name"),
        ("storage", "pumped", "Battery", "line 3.*duplicate of line 2"),
        ("storage", "energy_mwh", "Energy (kWh)", "is in kWh"),
        ("storage", "efficiency", "loss", "'efficiency' is missing"),
    ],
)
def test_a_bad_value_is_refused_with_its_file_and_line(read, title, old, new, message):
    with pytest.raises(InputError, match=rf"{title}\.csv.*{message}"):
        read(lambda text: text.replace(old, new), title)


def test_a_folder_with_a_column_that_is_nearly_a_horizons_still_opens(read):
    with pytest.warns(rl.ReserveWarning, match="Did you mean 'ramp_mw_per_h'. It is ignored"):
        system = read(lambda text: text.replace("per_h", "per_min"), "generators")
    assert "ramp_mw_per_h" not in system.generators


def test_storage_on_a_network_needs_a_bus_in_its_zone(small_system):
    battery = {"zone": "south", "power_mw": 5, "energy_mwh": 5, "efficiency": 1, "reserve_cost": 0}
    table = pd.DataFrame([battery], index=["battery"])
    with pytest.raises(InputError, match="storage: the column 'bus' is missing"):
        replace(small_system, storage=table)
    with pytest.raises(InputError, match=r"storage, row 'battery'.*its bus 'a' is in zone 'north'"):
        replace(small_system, storage=table.assign(bus="a"))
    none = replace(small_system, storage=table.assign(bus="b").iloc[:0])
    costs = [
        rl.DispatchLayer(program)(np.full(len(program.directions), 10.0))
        for program in (rl.network_program(none, horizon=2), rl.network_program(small_system))
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_rts_gmlc_has_its_published_battery_and_commitment():
    pytest.importorskip("dispatches_data.packages.rts_gmlc")
    system = rl.rts_gmlc_system()
    battery = system.storage.loc["313_STORAGE_1"]
    assert battery[["power_mw", "energy_mwh", "efficiency"]].tolist() == [50, 150, 0.85]
    unit = system.generators.loc["101_CT_1"]
    assert unit[["ramp_mw_per_h", "min_output_mw", "min_up_h"]].tolist() == [180, 8, 1]
    # Oil is 10.3494 $/MMBTU. A start burns 5 MMBTU, and the first 8 MW take 13,114 BTU/kWh.
    assert unit.start_cost == pytest.approx(5 * 10.3494)
    at_minimum = system.committed_curves.query("unit == '101_CT_1'").cost.iloc[0]
    assert unit.no_load_cost + at_minimum == pytest.approx(8 * 13.114 * 10.3494)
    assert system.generators.loc["121_NUCLEAR_1", HORIZON.split(",")[1:]].isna().all()
