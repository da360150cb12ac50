import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import reserve_learning as rl
from reserve_learning.grid.ties import Ties
from reserve_learning.history.timing import Timing
from reserve_learning.reading.gate import Gate

HEAD = "from,to,forward_mw,backward_mw"
ZONES = {"WEST": ["a"], "2": ["b"], "east": ["c"]}


def timing(step="1h", gate=None, block_hours=None):
    gate = gate and Gate.parse(gate)
    return Timing(pd.Timedelta(step), "Europe/Berlin", pd.Timedelta("2h"), gate, block_hours)


def ticks(first, count, step="1h"):
    return pd.date_range(first, periods=count, freq=step, tz="Europe/Berlin").asi8


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (tmp_path / "ties.csv").write_text("\n".join(lines))
        return tmp_path / "ties.csv"

    return write


def system(ties, **more):
    return rl.megawatts_system(list("abc"), zones=ZONES, ties=ties, **more)


def read(source, *when, **more):
    return Ties.of(system(source), timing(*when, **more))


def test_fixed_ties(file):
    path = file(f"{HEAD},remark", "west,2,100,inf,new", "East,2,30,,")
    ties = read(path)
    assert ties.names == ("WEST-2", "east-2") and ties.ends.tolist() == [[0, 1], [2, 1]]
    assert not ties.varies
    assert ties.capacity(ticks("2024-01-01", 2)).tolist() == [[100, 30, np.inf, 0]] * 2
    notes = " ".join(system(path).notes)
    assert "1 blank cell" in notes and "ignored 'remark'" in notes
    assert Ties.of(system(None), timing()) is None


def test_rows_with_a_time_override_and_a_missing_one_is_zero(file):
    ties = read(
        file(
            f"{HEAD},time",
            "WEST,2,100,90,",
            "2,WEST,5,6,31.03.2024 01:00",
            "2,east,7,8,31.03.2024 01:00",
            "2,east,,9,31.03.2024 03:00",
        )
    )
    hours = ticks("2024-03-31", 4)
    expected = [[100, 0, 90, 0], [6, 7, 5, 8], [100, 0, 90, 9], [100, 0, 90, 0]]
    assert ties.capacity(hours).tolist() == expected
    assert ties.missing(hours).tolist() == [True, False, False, True]
    assert Ties.restored(*ties.saved()).capacity(hours).tolist() == expected
    # Half an hour later, each interval lies across two.
    assert ties.capacity(hours + 1800 * 10**9)[:, 0].tolist() == [6, 6, 100, 100]


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize("step", ["15min", "1h", "4h", "1D"])
def test_rows_of_any_step_against_a_table_of_quarter_hours(step, zone):
    """Across the night that is an hour longer. With no zone, times are on the local clock."""
    days = "2024-10-25", "2024-10-29"
    quarters = pd.date_range(*days, freq="15min", tz="Europe/Berlin", inclusive="left")
    wall = quarters.tz_localize(None)
    times = quarters[wall == wall.floor(step)]
    mw = pd.Series(np.random.default_rng(0).integers(1, 500, len(times)), times)
    written = times.tz_convert(zone) if zone else times.tz_localize(None)
    table = {"from": "WEST", "to": 2, "forward_mw": mw.to_numpy(), "backward_mw": 1}
    found = read(pd.DataFrame(table, written)).capacity(quarters[::4].asi8)
    expected = mw.reindex(quarters, method="ffill").to_numpy().reshape(-1, 4).min(axis=1)
    assert_array_equal(found[:, 0], expected)


def test_scattered_rows_last_an_interval_and_a_part_of_one_is_not_stretched(file):
    rows = ["WEST,2,500,1,2024-01-01 14:00", "WEST,2,500,1,2024-01-02 14:00"]
    found = read(file(f"{HEAD},time", *rows)).capacity(ticks("2024-01-01 14:00", 2))
    assert found[:, 0].tolist() == [500, 0]
    rows = [f"WEST,2,500,1,2024-01-01 14:{minute}" for minute in (15, 30, 45)]
    found = read(file(f"{HEAD},time", "WEST,2,80,80,", *rows)).capacity(
        ticks("2024-01-01 14:00", 1)
    )
    assert found.tolist() == [[80, 1]]


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ({}, [30, 30, 30]),
        ({"gate": "10:00"}, [10, 10, 10]),
        ({"gate": "08:00"}, [0, 0, 0]),
        ({"gate": "3h"}, [20, 20, 30]),
        ({"gate": "3h", "block_hours": 4}, [20, 20, 20]),
    ],
)
def test_a_capacity_is_what_was_known_at_the_gate(file, when, expected):
    issues = {30: "2024-06-02 11:00", 10: "2024-06-01 09:00", 20: "2024-06-01 18:00"}
    rows = [
        f"WEST,2,{mw},1,2024-06-02 {hour}:00,{issued}"
        for mw, issued in issues.items()
        for hour in (12, 13, 14)
    ]
    ties = read(file(f"{HEAD},time,issue time", *rows), **when)
    assert ties.capacity(ticks("2024-06-02 12:00", 3))[:, 0].tolist() == expected


def test_a_later_file_is_laid_over(file):
    ties = read(file(f"name,{HEAD},time", "link,WEST,2,9,8,", "link,WEST,2,1,2,2024-01-01 01:00"))
    later = ties.updated(file(f"{HEAD},time", "2,WEST,3,4,2024-01-01 02:00"), timing())
    for each in (later, ties.updated(later.table, timing())):
        assert each.capacity(ticks("2024-01-01", 3)).tolist() == [[9, 8], [1, 2], [4, 3]]
    with pytest.raises(rl.InputError, match=r"line 2: Unknown tie '2-east'"):
        ties.updated(file(HEAD, "2,east,1,1"), timing())


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (",WEST,eats,1,1,", "Unknown zone 'eats'. Did you mean 'east'"),
        (",WEST,east,1,-5,", "backward_mw is -5"),
        (",east,east,1,1,", "to itself"),
        (",2,WEST,1,1,", "'link' repeats line 2"),
        (",2,WEST,1,1,2024-01-01T05:00+01:00", "'link' repeats line 3"),
        ("link,2,east,1,1,", "'link' joins 'WEST' and '2'"),
        (",WEST,east,1,1,soon", "'soon' is no time"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(file, row, complaint):
    path = file(f"name,{HEAD},time", "link,WEST,2,5,5,", "link,WEST,2,4,4,2024-01-01T04:00Z", row)
    with pytest.raises(rl.InputError, match=rf"ties\.csv, line 4: .*{complaint}"):
        read(path)


def test_a_folder_has_its_ties(file, tmp_path):
    units = "name,zone,p_min_mw,p_max_mw,energy_cost,reserve_cost\ngas,n,0,9,1,1"
    tables = {
        "generators": units,
        "zones": "zone,load_mw\nn,1\ns,1",
        "exposure": "zone,x\nn,1\ns,0",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(text)
    file(HEAD, "N,S,4,5")
    assert rl.read_system(tmp_path).ties.to_numpy().tolist() == [["n-s", "n", "s", 4, 5]]
    other = pd.DataFrame([["s", "n", -1, 1]], columns=HEAD.split(","))
    with pytest.raises(rl.InputError, match="ties, row 1: forward_mw is -1"):
        rl.read_system(tmp_path, ties=other)


def test_each_zone_has_its_price():
    layer = rl.DispatchLayer(rl.zonal_program(system(None, prices={"west": 2, 2: 3, "east": 5})))
    assert layer.solve([1.0, 10, 100, 1, 0, 0]).cost == pytest.approx(534)
    with pytest.raises(rl.InputError, match="zone 'east' has None"):
        system(None, prices={"west": 2, 2: 3})


def test_with_no_zones_each_series_is_the_zone_of_its_name(file):
    path = file(HEAD, "south,north,4,5")
    exposure = rl.megawatts_system(["North", "South"], ties=path).exposure
    assert exposure.to_dict() == {
        "North": {"North": 1, "South": 0},
        "South": {"North": 0, "South": 1},
    }
    with pytest.raises(rl.InputError, match="no tie names the series 'port'"):
        rl.megawatts_system(["North", "South", "port"], ties=path)
    with pytest.raises(rl.InputError, match=r"line 2: Unknown zone 'south'.*set zones"):
        rl.megawatts_system(["load"], ties=path)
