"""Long layouts, names and units."""

import pandas as pd
import pytest

from reserve_learning.errors import InputError

A, B, C = (f"2024-01-15T0{hour}:00Z" for hour in range(3))


def long(header, *keys):
    rows = [f"{t},{key},{10 * i + j}" for j, t in enumerate((A, B)) for i, key in enumerate(keys)]
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (long("time,zone,value", "NA", "01"), ["NA", "01"]),
        (long("time,zone,value", "NE", "NV"), ["NE", "NV"]),
        (long("time,what,load", "north", "south"), ["north", "south"]),
        (long("time,zone,load", "1", "2"), ["1", "2"]),
        (long("time,Name,PTID,Load", "WEST,61752", "NORTH,61755"), ["WEST", "NORTH"]),
        (long("time,market,POS,TAC_AREA_NAME,MW", "DAM,3.5,A", "DAM,1.5,B"), ["A", "B"]),
        (long("time,zone,kind,value", "A,x", "A,y", "B,x"), ["A x", "A y", "B x"]),
        (long("time,zone,value", "A").replace(f"{B},A", f"{B},a "), ["A"]),
    ],
)
def test_a_long_layout_names_series_by_its_cells(read, content, names):
    assert read(content).to_dict("list") == {n: [10 * i, 10 * i + 1] for i, n in enumerate(names)}


def test_a_long_layout_with_several_values(read):
    content = long("time,area,solar,wind", "east,5", "west,6")
    assert list(read(content)) == ["east solar", "east wind", "west solar", "west wind"]
    assert read(content, columns="wind").to_dict("list") == {"east": [0, 1], "west": [10, 11]}
    assert read(content, columns=["solar west"]).to_dict("list") == {"solar west": [6, 6]}


def test_a_long_layout_across_the_repeated_hour(read):
    rows = [f"2024-10-27 0{h}:00,{z},{i}" for i, h in enumerate([1, 2, 2, 3]) for z in "AB"]
    frame = read("\n".join(["time,zone,value", *rows]), "Europe/Berlin")
    assert frame.to_dict("list") == {"A": [0, 1, 2, 3], "B": [0, 1, 2, 3]}


def test_columns_pick_and_rename(read):
    content = f"time,Wind Onshore [MW],Wind Offshore [MW],Load,Load (adjusted)\n{A},1,2,3,4\n"
    assert read(content, columns=["load", "offshore"]).iloc[0].to_dict() == {
        "load": 3,
        "offshore": 2,
    }
    assert read(content, columns={"wind": "wind_onshore"}).iloc[0].to_dict() == {"wind": 1}
    with pytest.raises(InputError, match=r"could be 'Wind Onshore \[MW\]' or 'Wind Offshore"):
        read(content, columns=["wind"])
    with pytest.raises(InputError, match="Unknown column 'solar'"):
        read(content, columns=["solar"])
    with pytest.raises(InputError, match="picked twice"):
        read(content, columns=["load", "LOAD"])


def test_other_units_are_noted_or_converted(read):
    content = (
        f"time,a [MWh],b (GW),c_kw,d [MW],e [EUR/MWh]\n{A},1,1,1,1,1\n2024-01-15T00:15Z,1,1,1,1,1\n"
    )
    frame = read(content)
    assert (frame == 1).all(axis=None)
    assert sum("data.unit=header" in note for note in frame.attrs["notes"]) == 3
    assert read(content, unit="header").iloc[0].tolist() == [4, 1000, 0.001, 1, 1]
    assert read(content, unit="kWh").iloc[0].tolist() == [0.004] * 5


@pytest.mark.parametrize(
    "content",
    [f"All values in GW\ntime,load\n{A},2\n", f"time,load,units\n{A},2,gigawatts\n"],
)
def test_a_unit_in_the_title_or_in_a_column(read, content):
    assert read(content, unit="header")["load"].tolist() == [2000]


def test_energy_follows_a_change_of_step(read):
    hours = pd.date_range(A, periods=30, freq="h")
    quarters = pd.date_range(hours[-1] + pd.Timedelta("1h"), periods=60, freq="15min")
    content = "time,load\n,MWh\n" + "".join(
        [f"{t},8\n" for t in hours] + [f"{t},2\n" for t in quarters]
    )
    assert set(read(content, unit="header")["load"]) == {8}
