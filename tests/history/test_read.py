import subprocess
import sys

import pandas as pd
import pytest
from omegaconf import OmegaConf

from reserve_learning.errors import InputError
from reserve_learning.history.read import read_history
from reserve_learning.reading.read_series import read_series

A, B = "2024-01-15T00:00Z", "2024-01-15T01:00Z"


def wide(header, *values):
    row = ",".join(map(str, values))
    return f"time,{header}\n{A},{row}\n{B},{row}\n"


def long(header, *rows):
    return "\n".join([f"time,{header}", *(f"{time},{row}" for time in (A, B) for row in rows), ""])


def errors(history):
    return history.errors.iloc[0].to_dict()


@pytest.mark.parametrize(
    ("forecast", "actual", "options", "expected"),
    [
        (wide("load,wind", 1, 2), wide("Wind,LOAD", 5, 2), {}, {"load": 1, "wind": 3}),
        (wide("load,wind", 1, 2), wide("load,solar", 5, 2), {"columns": ["load"]}, {"load": 4}),
        (wide("Load forecast", 1), wide("Actual load (MW)", 3), {}, {"Load forecast": 2}),
        (wide("forecast", 1), wide("Total Load", 3), {}, {"forecast": 2}),
        (
            wide("a,b", 1, 2),
            wide("c,d", 5, 9),
            {"forecast_columns": ["a", "b"], "actual_columns": ["d", "c"]},
            {"a": 8, "b": 3},
        ),
        (
            wide("a,b", 1, 2),
            wide("a,b", 5, 9),
            {"forecast_columns": ["a", "b"], "actual_columns": ["b", "a"]},
            {"a": 4, "b": 7},
        ),
        (wide("load", 1), wide("x,y", 5, 9), {"actual_columns": {"load": "y"}}, {"load": 8}),
        (wide("load [GW]", 1), wide("load [MW]", 1001), {}, {"load [GW]": 1}),
        (wide("load,tide", 1, 2), wide("load,tide", 3, "n/e"), {}, {"load": 2}),
        (
            wide("load,wind", 1, 2),
            long("zone,value", "wind,5", "load,2"),
            {},
            {"load": 1, "wind": 3},
        ),
    ],
)
def test_two_files(write, forecast, actual, options, expected):
    assert (
        errors(read_history(write(forecast, "f.csv"), write(actual, "a.csv"), **options))
        == expected
    )


@pytest.mark.parametrize("twice", [True, False])
@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (
            wide("load_forecast,wind_actual,load_actual,wind_forecast", 1, 9, 3, 2),
            {},
            {"load": 2, "wind": 7},
        ),
        (
            wide("load_forecast,wind_actual,load_actual,wind_forecast", 1, 9, 3, 2),
            {"columns": ["wind"]},
            {"wind": 7},
        ),
        (wide("Demand Forecast (MW),Demand (MW),Net (MW)", 1, 3, 9), {}, {"Demand": 2}),
        (wide("forecast,actual", 1, 3), {}, {"value": 2}),
        (wide("实际负荷,负荷预测", 3, 1), {}, {"负荷": 2}),
        (wide("当日実績(万kW),予測値(万kW)", 3, 1), {}, {"value": 20}),
        (
            wide("DA,RT,x", 1, 3, 0),
            {"forecast_columns": {"load": "DA"}, "actual_columns": {"load": "RT"}},
            {"load": 2},
        ),
        (wide("DA,RT,x", 1, 3, 0), {"forecast_columns": "DA", "actual_columns": "RT"}, {"DA": 2}),
        (
            long("zone,kind,mw", "A,forecast,1", "A,actual,3", "B,forecast,2", "B,actual,9"),
            {},
            {"A": 2, "B": 7},
        ),
        (long("zone,forecast,actual", "A,1,3", "B,2,9"), {}, {"A": 2, "B": 7}),
        (
            long("run,zone,mw", "DAM,A,1", "RTM,A,3", "DAM,B,2", "RTM,B,9"),
            {"forecast_columns": "DAM", "actual_columns": "RTM", "columns": ["B"]},
            {"B": 7},
        ),
    ],
)
def test_one_file(write, content, options, expected, twice):
    path = write(content)
    assert errors(read_history(path, path if twice else None, **options)) == expected


def test_one_folder(write):
    write(wide("load", 1), "both/forecast_2024.csv")
    folder = write(wide("load", 3), "both/actual_2024.csv").parent
    assert errors(read_history(folder)) == {"load": 2}


def test_one_workbook(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for sheet, value in (("Forecast", 1), ("Actual", 3)):
            pd.DataFrame({"time": [A, B], "load": value, "wind": 2 * value}).to_excel(
                book, sheet_name=sheet, index=False
            )
    assert errors(read_history(path, path)) == {"load": 2, "wind": 4}
    assert errors(read_history(path, sheet={"forecast": "Actual", "actual": "Forecast"})) == {
        "load": -2,
        "wind": -4,
    }


@pytest.mark.parametrize("content", [wide("load", 1), wide("load forecast,load actual", 1, "-")])
def test_a_forecast_alone(write, content):
    history = read_history(write(content))
    assert history.forecast["load"].tolist() == [1, 1]
    assert history.actual.isna().all(axis=None)


def test_energy_becomes_power_before_it_is_averaged(write):
    quarters = "".join(f"{t},25\n" for t in pd.date_range(A, periods=8, freq="15min"))
    paths = write(wide("load [MWh]", 90), "f.csv"), write(f"time,load [MWh]\n{quarters}", "a.csv")
    history = read_history(*paths)
    assert errors(history) == {"load [MWh]": 10}
    assert any("from MWh to MW" in note for note in history.notes)
    assert errors(read_history(*paths, unit="MW")) == {"load [MWh]": -65}


def test_options_by_side_as_a_config_gives_them(write):
    forecast = write("time,load\n2024-01-15 01:00,1\n2024-01-15 02:00,2\n", "f.csv")
    actual = write("time,x\n2024-01-15 01:00,4\n2024-01-15 02:00,6\n", "a.csv")
    config = OmegaConf.create(
        {
            "forecast": [str(forecast)],
            "actual": str(actual),
            "timezone": {"forecast": "Europe/Berlin", "actual": "UTC"},
            "label": {"actual": "end"},
            "actual_columns": {"load": "x"},
        }
    )
    history = read_history(**config)
    assert history.errors["load"].tolist() == [3, 4]
    assert history.timezone == "Europe/Berlin"


def test_unclear_sides_are_refused(write):
    path = write(wide("load,wind", 1, 2))
    with pytest.raises(InputError, match=r"cannot tell.*data\.forecast_columns"):
        read_history(path, path)
    with pytest.raises(InputError, match="both sides"):
        read_history(path, forecast_columns="load", actual_columns="load")
    with pytest.raises(InputError, match="only the forecast has 'wind'"):
        read_history(path, write(wide("load", 1), "a.csv"))
    with pytest.raises(InputError, match="series differ"):
        read_history(write(wide("wind forecast", 1), "f.csv"), write(wide("load", 1), "a.csv"))
    with pytest.raises(InputError, match="Unknown side"):
        read_history(path, label={"actuals": "end"})


def test_reading_needs_no_torch():
    code = "import sys, reserve_learning.history.read; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("name", "zone", "column", "count", "total", "first"),
    [
        ("entsoe_load", None, "Actual Total Load", 144, 969_152, "2015-03-27 23:00Z"),
        ("entsoe_generation", None, "Wind Onshore", 49, 54_484, "2021-10-29 22:00Z"),
        ("smard", "Europe/Berlin", "Wind Onshore", 144, 2_990_390.75, "2023-03-24 23:00Z"),
        ("elia", None, "Total Load", 292, 2_348_750.34, "2022-10-28 22:00Z"),
        ("ercot", "America/Chicago", "COAST", 25, 206_077.4, "2014-11-02 05:00Z"),
        ("eia930", None, "Demand Forecast", 9, 8_981, "2020-07-01 05:00Z"),
    ],
)
def test_real_exports(real_data, name, zone, column, count, total, first):
    frame = read_series(real_data / "exports" / f"{name}.csv", zone)
    (values,) = (frame[each] for each in frame if each.startswith(column))
    assert (len(values), values.count()) == (count, count)
    assert values.sum() == pytest.approx(total, abs=1e-6)
    assert values.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize("name", ["nyiso", "spain"])
def test_real_histories_match_a_plain_read(real_data, name):
    paths = [real_data / name / f"{side}.csv" for side in ("forecast", "actual")]
    forecast, actual = (pd.read_csv(path, index_col=0, parse_dates=True) for path in paths)
    pd.testing.assert_frame_equal(read_history(*paths).errors, actual - forecast)


def by_type(*columns, times=(A, B)):
    """Generation as entsoe-py saves it, with the fuel above the direction."""
    fuels, ways, values = ("," + ",".join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([fuels, ways, *(time + values for time in times), ""])


@pytest.mark.parametrize("columns", [None, ["Solar", "Wind Onshore"]])
def test_generation_by_type_pairs_with_its_forecast(write, columns):
    made, used = "Actual Aggregated", "Actual Consumption"
    first = [
        ("Biomass", made, 9),
        ("Solar", used, 7),
        ("Solar", made, 3),
        ("Wind Onshore", made, 6),
    ]
    forecast = write(wide("Solar,Wind Onshore", 1, 2), "f.csv")
    for content in (by_type(*first), by_type(*first[:1], *first[2:])):
        history = read_history(forecast, write(content, "a.csv"), columns=columns)
        assert errors(history) == {"Solar": 2, "Wind Onshore": 4}
    write(by_type(*first, times=[A]), "actual/1.csv")
    folder = write(f",Solar,Wind Onshore\n{B},4,8\n", "actual/2.csv").parent
    history = read_history(forecast, folder, columns=columns)
    assert history.errors.to_dict("list") == {"Solar": [2, 3], "Wind Onshore": [4, 6]}
