"""Series picked by a cell or by position."""

import pytest

import reserve_learning as rl
from reserve_learning.errors import InputError

A, B = "2024-01-15T00:00Z", "2024-01-15T01:00Z"


@pytest.mark.parametrize("header", ["mw", "forecast_load_mw"])
@pytest.mark.parametrize("pick", ["AREA1", "zone a", "BIG"])
def test_any_cell_of_a_single_area_picks_it(read, header, pick):
    rows = "".join(f"{time},BIG,ZONEA,AREA1,{mw},TRUE\n" for time, mw in ((A, 500), (B, 501)))
    content = f"time,nerc_region,zone,load_area,{header},is_verified\n{rows}"
    assert read(content, columns=[pick])[pick].tolist() == [500, 501]
    assert list(read(content)) == ["AREA1" if header == "mw" else header]


def test_a_wider_area_picks_those_in_it(read):
    areas = ("Z1,north,1", "Z1,south,2", "Z2,east,3")
    content = "time,zone,area,mw\n" + "".join(f"{t},{area}\n" for t in (A, B) for area in areas)
    assert read(content, columns=["Z1", "Z2"]).iloc[0].to_dict() == {
        "north": 1,
        "south": 2,
        "Z2": 3,
    }
    with pytest.raises(InputError, match="could be 'north' or 'south'"):
        read(content, columns={"load": "Z1"})


HEADLESS = (
    "15.01.2024 00:00:00;15.01.2024 01:00:00;5000,5;;100,25;\n"
    "15.01.2024 01:00:00;15.01.2024 02:00:00;5001,5;;101,25;\n"
)


@pytest.mark.parametrize("pick", [5, "5", "column 5"])
def test_columns_without_a_header_are_picked_by_position(read, pick):
    frame = read(HEADLESS, "Europe/Vienna", columns={"wind": pick})
    assert frame["wind"].tolist() == [100.25, 101.25]
    assert str(frame.index[0]) == "2024-01-14 23:00:00+00:00"


def test_a_lone_row_at_midnight_starts_then(read):
    frame = read(HEADLESS.splitlines(True)[0], "UTC", columns=[5])
    assert str(frame.index[0]) == "2024-01-15 00:00:00+00:00"


def test_accents_in_cells_are_composed(read):
    assert list(read(f"time,zone,mw\n{A},Su\u0308d,1\n{A},Nord,2\n")) == ["S\u00fcd", "Nord"]


def test_both_sides_are_picked_by_position(write):
    picks = {"forecast_columns": [5], "actual_columns": [3]}
    history = rl.read_history(write(HEADLESS), timezone="UTC", **picks)
    assert history.errors["5"].tolist() == [4900.25] * 2


def test_a_long_layout_needs_no_header(read):
    rows = [f"15-Jan-2024 00:{m}:00,DEMAND,{z},{mw}\n" for m in (15, 30) for z, mw in ("R7", "N2")]
    assert read("".join(rows), "UTC", columns=[4]).to_dict("list") == {"R": [7, 7], "N": [2, 2]}


def test_a_name_comes_before_a_position(read):
    content = f"time,a,b,2\n{A},1,2,3\n{B},1,2,3\n"
    assert read(content, columns=[2, 3]).iloc[0].tolist() == [3, 2]


def test_a_lone_area_also_goes_by_its_region(write):
    area = write("time,nerc_region,load_area,mw\n2024-01-01T00:00Z,BIG,AREA1,500\n")
    for history in (rl.read_history(area), rl.History(rl.read_series(area))):
        assert history.series == ("AREA1",)
        assert history.select(["BIG"]).forecast["BIG"].tolist() == [500]
    region = write("time,BIG\n2024-01-01T00:00Z,510\n", "region.csv")
    assert rl.read_history(area, region).select(["BIG"]).errors["BIG"].tolist() == [10]
    assert rl.read_history(region, area).errors["BIG"].tolist() == [-10]


def test_a_clock_in_digits_is_a_series_only_by_name(write):
    rows = [f"20240515,{100 * hour},{100 * hour + 100},{hour}" for hour in range(24)]
    path = write("\n".join(["date,from,to,load", *rows]))
    history = rl.read_history(path, timezone="UTC")
    assert history.forecast.to_dict("list") == {"load": list(history.forecast.index.hour)}
    assert history.select(["to", "load"]).forecast.iloc[2].tolist() == [300, 2]
    assert rl.read_series(path, "UTC", columns=["to"])["to"].iloc[2] == 300
