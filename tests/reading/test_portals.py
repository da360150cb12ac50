"""Habits of particular portals, each in a tiny made-up file."""

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl

BERLIN, AUCKLAND, HALIFAX = "Europe/Berlin", "Pacific/Auckland", "America/Halifax"


def assert_steady(frame, first, step, values):
    np.testing.assert_allclose(frame.iloc[:, 0], values)
    assert list(frame.index) == list(pd.date_range(first, periods=len(values), freq=step, tz="UTC"))


def across(pattern, width, days):
    """A row for each day, whose cells count on from 1."""
    lines, count = [",".join(["plant,day", *map(pattern.format, range(1, width + 1))])], 0
    for day, cells in days.items():
        numbers = [*map(str, range(count + 1, count + cells + 1)), *[""] * (width - cells)]
        lines, count = [*lines, ",".join([f"mill,{day}", *numbers])], count + cells
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("pattern", ["TP{}", "P{}", "Period {}", "Time Block {}", "{}コマ", "{}"])
@pytest.mark.parametrize(
    ("days", "first"),
    [
        ({"2022-06-14": 48, "2022-06-15": 48}, "2022-06-13 12:00"),
        ({"2022-09-24": 48, "2022-09-25": 46, "2022-09-26": 48}, "2022-09-23 12:00"),
        ({"2022-04-02": 48, "2022-04-03": 50, "2022-04-04": 48}, "2022-04-01 11:00"),
    ],
)
def test_periods_across_the_columns(read, pattern, days, first):
    frame = read(across(pattern, 50, days).replace(",", ", "), AUCKLAND, unit="kWh")
    assert_steady(frame, first, "30min", np.arange(1, sum(days.values()) + 1) / 500)


def test_half_a_day_of_periods_is_not_a_day_of_hours(read):
    frame = read(across("TP{}", 48, {"2022-06-14": 24}), AUCKLAND).dropna()
    assert_steady(frame, "2022-06-13 12:00", "30min", range(1, 25))


@pytest.mark.parametrize("pattern", ["{}시", "{}時", "Stunde {}"])
def test_hours_across_the_columns(read, pattern):
    frame = read(across(pattern, 24, {"2022-06-14": 24}), "Asia/Seoul")
    assert_steady(frame, "2022-06-13 15:00", "h", range(1, 25))


def test_numbered_plants_are_no_periods(read):
    assert read(across("P{}", 30, {"2022-06-14": 30}), "UTC").shape == (1, 30)


def tenders(opens="bidding_opens_time"):
    rows = [
        f"2022-06-{day},2022-06-{day - 5:02} 11:00,{way}_{hour:02}_{hour + 4:02},{mw + hour + day}"
        for day in (14, 15)
        for way, mw in (("POS", 700), ("NEG", 800))
        for hour in range(0, 24, 4)
    ]
    return "\n".join([f"day_from,{opens},product,need_mw", *rows, ""])


@pytest.mark.parametrize(
    "opens", ["bidding_opens_time", "GATE_OPEN_TIME", "auction start", "Vergabe"]
)
def test_a_tender_is_dated_by_its_delivery(read, opens):
    frame = read(tenders(opens), BERLIN, rows={"product": "POS_00_04"})
    assert_steady(frame, "2022-06-13 22:00", "D", [714, 715])


def test_a_product_names_its_direction_and_its_block(write, read):
    schedule = rl.read_schedule(write(tenders()), BERLIN)
    assert len(schedule) == 12
    assert schedule.loc["2022-06-14 14:00Z"].to_dict() == {("up", ""): 730, ("down", ""): 830}
    assert_steady(read(tenders(), BERLIN, columns="NEG_16_20"), "2022-06-14 14:00", "D", [830, 831])
    quarters = "".join(f"2022-06-14,POS_{n:03},{n}\n" for n in range(1, 97))
    schedule = rl.read_schedule(write(f"date,product,mw\n{quarters}"), BERLIN)
    assert_steady(schedule, "2022-06-13 22:00", "15min", range(1, 97))


@pytest.mark.parametrize("zone", [None, BERLIN])
@pytest.mark.parametrize(
    ("preamble", "first"),
    [
        ("latitude,longitude,utc_offset_seconds,timezone\n47.1,9.9,0,GMT\n", "00:00"),
        ("latitude,utc_offset_seconds,timezone\n47.1,-18000,America/New_York\n", "05:00"),
        ("Source,Time Zone,Elevation\nmodel,-7,1600\n", "07:00"),
        ("latitude,longitude,timezone\n47.1,,GMT\n", "00:00"),
        ("site,timezone\nhill,America/Chicago\n", "05:00"),
        ("# timezone: UTC", "00:00"),
        ("tz,UTC", "00:00"),
    ],
)
def test_a_zone_above_the_table(read, preamble, first, zone):
    frame = read(f"{preamble}\ntime,air\n2022-06-14T00:00,10.5\n2022-06-14T01:00,11.5\n", zone)
    assert_steady(frame, f"2022-06-14 {first}", "h", [10.5, 11.5])


@pytest.mark.parametrize(
    "parts",
    [
        [(60, 6), (15, 192)],
        [(60, 1), (15, 96)],
        [(15, 96), (60, 2)],
        [(15, 48), (60, 3), (15, 48)],
        [(60, 48), (15, 4)],
        [(60, 30), (30, 4), (60, 30)],
    ],
)
def test_a_few_rows_of_energy_at_another_step(read, parts):
    minutes = np.repeat(*zip(*parts, strict=True))
    times = pd.Timestamp("2022-06-14", tz="UTC") + pd.to_timedelta(
        minutes.cumsum() - minutes, "min"
    )
    energy = pd.DataFrame({"time": times, "load [MWh]": 800 * minutes / 60})
    assert read(energy.to_csv(index=False), unit="header").iloc[:, 0].tolist() == [800] * len(times)


def test_missing_quarters_of_energy_are_no_hours(read):
    times = pd.date_range("2022-06-14", periods=96, freq="15min", tz="UTC", name="time")
    energy = pd.DataFrame({"load [MWh]": 200}, times[(times.minute == 0) | (times.hour > 5)])
    assert set(read(energy.to_csv(), unit="header").iloc[:, 0]) == {800}


@pytest.mark.parametrize("suffix", ["-{}", " {}", " ({})"])
def test_letters_after_a_repeated_hour(read, suffix):
    a, b = map(suffix.format, "AB")
    times = ["01:30", f"02:00{a}", f"02:30{a}", f"02:00{b}", f"02:30{b}", "03:00"]
    rows = "".join(f"30.10.2022;{time};{n}\n" for n, time in enumerate(times))
    assert_steady(read(f"Tag;Von;MW\n{rows}", BERLIN), "2022-10-29 23:30", "30min", range(6))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("day", "times", "first"),
    [
        ("30.10.2022", "02:30 02:45 02:00 02:15 02:30 03:45 03:00", "2022-10-30 00:30"),
        ("27.03.2022", "01:15 01:30 02:45 03:00 03:15", "2022-03-27 00:15"),
    ],
)
def test_a_start_that_is_written_an_hour_ahead(read, day, times, first, order):
    if order < 0 and day.startswith("30"):  # a whole first pass shows the order of the rows
        times, first = f"02:00 02:15 {times}", "2022-10-30 00:00"
    rows = [f"{day};{time};{n}\n" for n, time in enumerate(times.split(), 60)]
    frame = read("Datum von;Zeit von;MW\n" + "".join(rows[::order]), BERLIN)
    assert_steady(frame, first, "15min", range(60, 60 + len(rows)))
    assert "an hour ahead" in frame.attrs["notes"][1]


def test_a_mistyped_time_is_not_called_a_duplicate(read):
    rows = "".join(f"2022-06-14 0{hour}:00Z,{n}\n" for n, hour in enumerate((0, 1, 4, 3, 4)))
    with pytest.raises(rl.InputError, match=r"line 4: .* out of sequence(?!.*duplicates)"):
        read(f"time,load\n{rows}")


PAGE = (
    '<html><body><table><tr><td colspan="3">Demand in MWh</td></tr>'
    "<tr><td></td><th>Hours<th><b>North</b></tr>"
    '<tr><td rowspan="2">14-06-2022</td><td>00&nbsp;-&nbsp;01</td><td>300,5</td></tr>'
    "<tr><td>01&nbsp;-&nbsp;02</td><td>301</td></tr></table></body></html>"
)
EXCEL_XML = (
    '<?xml version="1.0"?><Workbook><Worksheet><Table>'
    '<Row><Cell><Data>time</Data></Cell><Cell ss:Index="3"><Data>North</Data></Cell></Row>'
    + "".join(
        f"<Row><Cell><Data>2022-06-14T0{hour}:00:00.000</Data></Cell><Cell/>"
        f"<Cell><Data>{value}</Data></Cell></Row>"
        for hour, value in enumerate((300.5, 301))
    )
    + "</Table></Worksheet></Workbook>"
)
MENU = "<body><table><tr><td>Home<tr><td>About</table>"


@pytest.mark.parametrize("page", [PAGE, PAGE.replace("<body>", MENU), EXCEL_XML])
def test_a_workbook_that_is_markup(write, page):
    frame = rl.read_series(write(page, "demand.xls"), BERLIN)
    assert list(frame) == ["North"]
    assert_steady(frame, "2022-06-13 22:00", "h", [300.5, 301])


def test_a_page_that_is_cut_off_is_refused(read):
    with pytest.raises(rl.InputError, match="cut off"):
        read(PAGE[: PAGE.index("301") + 2], BERLIN)


def test_zones_of_two_letters(read):
    times = ["000000AD", "010000AD", "010000AS", "020000AS"]
    content = "".join(f"20221106{time},{n}\n" for n, time in enumerate(times, 510))
    assert_steady(read(content, HALIFAX), "2022-11-06 03:00", "h", range(510, 514))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time,load\n2022-11-06 00:00 QQ,1\n", {"timezone": HALIFAX}),
        ("date,hour,load\n2022-06-14,24,1\n2022-06-14,25,2\n", {"timezone": BERLIN}),
        (
            "time,load\n" + "".join(f"2024-03-31 0{h}:00,{h}\n" for h in range(1, 6)),
            {"label": "end"},
        ),
        (b"time,\x81\n2024-01-01 00:00,1\n", {"encoding": "cp1252"}),
    ],
)
def test_no_remedy_names_an_option_that_is_already_so(read, content, options):
    with pytest.raises(rl.InputError) as error:
        read(content, **{"timezone": BERLIN} | options)
    [(name, value)] = options.items()
    assert f"{name}={value}" not in str(error.value)
    assert f"{name}=Europe" not in str(error.value)


def test_quantiles_and_ensembles_are_pointed_to_features(write):
    times = ["2024-01-15T00:00Z", "2024-01-15T01:00Z"]
    actual = write("time,load\n" + "".join(f"{time},7\n" for time in times), "actual.csv")
    band = write("time,load,load_p10,load_p90\n" + "".join(f"{t},5,4,6\n" for t in times), "b.csv")
    rows = "".join(f"{time},{member},{5 + member}\n" for time in times for member in range(3))
    ensemble = write(f"time,member,load\n{rows}", "ensemble.csv")
    for forecast in (band, ensemble):
        with pytest.raises(rl.InputError, match=r"data\.features=FILE(?!.*duplicates)"):
            rl.read_history(forecast, actual)
    picks = {"columns": "load", "feature_columns": ["load_p10", "load_p90"]}
    history = rl.read_history(band, actual, features=band, **picks)
    assert history.features.iloc[0].tolist() == [4, 6]
    history = rl.read_history(ensemble, actual, features=ensemble, rows={"forecast": {"member": 0}})
    assert history.features.iloc[0].to_dict() == {"load 0": 5, "load 1": 6, "load 2": 7}
    assert history.errors["load"].tolist() == [2, 2]
