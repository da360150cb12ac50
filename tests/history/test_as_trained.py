"""A day's files are read as a model's training files were, and under its gate."""

import io
import pickle
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.cli.main import main

NEW_YORK = "America/New_York"
PROGRAM = rl.zonal_program(rl.megawatts_system(["load"]))


def table(header, times, values=None):
    values = np.full(len(times), 100) if values is None else values
    return "\n".join([header, *(f"{t};{v}" for t, v in zip(times, values, strict=True)), ""])


def clock(start, count, pattern="%Y-%m-%d %H:%M", step="h", zone=NEW_YORK):
    return pd.date_range(start, periods=count, freq=step, tz=zone).strftime(pattern)


def ends(start, count):
    starts = pd.date_range(start, periods=count, freq="h")
    return [f"{time:%Y-%m-%d} {time.hour + 1:02}:00" for time in starts]


def periods(day, count):
    return [f"{day};{number}" for number in range(1, count + 1)]


EST = table("Time (EST);load", clock("2024-03-09", 72))
EST_ALL_YEAR = table("Time (EST);load", clock("2024-03-09", 72, zone="Etc/GMT+5"))
JULY = table("Time (EST);load", clock("2024-07-15", 24))
ENDS = table("time;load", ends("2024-01-01", 48))
STARTS = table("time;load", clock("2024-01-01", 48))
DAY_FIRST = table("time;load", clock("2024-01-13", 48, "%d/%m/%Y %H:%M"))
COMMAS = table("time;load", clock("2024-01-01", 2), ["1.200,5", "990"])
KILOWATTS = table("time;load [kW]", clock("2024-01-01", 4))
HALF_HOURS = table("date;period;load", periods("2024-01-01", 48))
QUARTERS = table("Interval end;load [MWh]", clock("2024-01-01 00:15", 8, step="15min"))
ONE = clock("2024-02-01", 1)

# Training's file, the day's file, and that day's first local time and value.
KEPT = {
    "prevailing zone": (EST, JULY, "2024-07-15 00:00", 100),
    "fixed zone": (EST_ALL_YEAR, JULY, "2024-07-15 01:00", 100),
    "label": (ENDS, table("time;load", ends("2024-02-01", 10)), "2024-02-01 00:00", 100),
    "date order": (DAY_FIRST, table("time;load", ["01/02/2024 00:00"]), "2024-02-01 00:00", 100),
    "decimal": (COMMAS, table("time;load", ONE, ["1.200"]), "2024-02-01 00:00", 1200),
    "unit": (KILOWATTS, table("time;load", ONE), "2024-02-01 00:00", 0.1),
    "periods": (HALF_HOURS, table("date;period;load", ["2024-02-01;20"]), "2024-02-01 09:30", 100),
    "lone end": (QUARTERS, table("Interval end;load [MWh]", ONE), "2024-01-31 23:45", 400),
}


@pytest.mark.parametrize("case", KEPT)
def test_what_training_showed_settles_a_short_file(write, case):
    training, day, first, value = KEPT[case]
    earlier = rl.read_history(write(training), timezone=NEW_YORK)
    carried = earlier.between(earlier.forecast.index[1]).select(["load"]).resample("2h").reading
    history = rl.read_history(write(day), timezone=NEW_YORK, reading=carried)
    assert history.forecast.index[0] == pd.Timestamp(first, tz=NEW_YORK)
    assert history.forecast.iat[0, 0] == pytest.approx(value)


def test_a_code_page_is_kept(write):
    path = write(table("time;Obciążenie", ONE), encoding="cp1250")
    earlier = rl.read_history(path, timezone="UTC", encoding="cp1250")
    assert rl.read_history(path, timezone="UTC", reading=earlier.reading).series == ("Obciążenie",)


@pytest.fixture
def trained(write):
    """Fit a model on these forecasts, and on actuals in the same form."""

    def fit(header, times, **rules):
        values = np.random.default_rng(0).normal(100, 5, len(times)).round(2)
        forecast = write(table(header, times), "forecast.csv")
        actual = write(table(header, times, values), "actual.csv")
        history = rl.read_history(forecast, actual, timezone=NEW_YORK)
        middle = history.forecast.index[len(history) // 2]
        model = rl.fit(history.between(None, middle), PROGRAM, "percentile", tau=0.8, **rules)
        return model.calibrate(history.between(middle))

    return fit


def test_a_python_job_reads_with_its_saved_model_or_is_warned(trained, write, tmp_path):
    trained("Time (EST);load", clock("2024-03-01", 480)).save(tmp_path / "model.safetensors")
    model = rl.load_model(tmp_path / "model.safetensors")
    schedule = model.predict(model.read_history(write(JULY)))
    assert schedule["time"].iloc[0] == pd.Timestamp("2024-07-15 04:00Z")
    with pytest.warns(rl.ReserveWarning, match="timezone UTC-05:00, where training had America"):
        model.predict(rl.read_history(write(JULY), timezone=NEW_YORK))


@pytest.mark.parametrize(
    ("header", "times", "values", "said"),
    [
        ("time (UTC);load", ["13/02/2024 23:00", "13/02/2024 24:00"], None, "timezone UTC, where"),
        ("Hour beginning;load", ["13/02/2024 01:00"], None, "label start, where training had end"),
        ("time;load", clock("2024-02-13", 24, "%d/%m/%Y %H:%M"), None, "begin at 00:00"),
        ("time;load", ["02/13/2024 01:00"], None, "date_order mdy, where training had dmy"),
        ("time;load [GW]", ["13/02/2024 01:00"], None, "unit GW, where training had MW"),
        ("time;load", ["13/02/2024 01:00"], ["100,5"], "decimal comma, where training had point"),
    ],
)
def test_a_file_that_contradicts_training_warns(trained, write, header, times, values, said):
    stamps = [f"{day:02}/01/2024 {hour:02}:00" for day in range(1, 21) for hour in range(1, 25)]
    model = trained("time;load", stamps)
    with pytest.warns(rl.ReserveWarning) as caught:
        model.read_history(
            write(table("time;load", stamps[:1]), "f.csv"), write(table(header, times, values))
        )
    assert any(said in str(each.message) for each in caught)


def test_an_option_that_is_given_anew_wins_without_a_warning(trained, write):
    model = trained("time;load", ends("2024-01-01", 480))
    history = model.read_history(write(STARTS), label="start")
    assert history.forecast.index[0] == pd.Timestamp("2024-01-01", tz=NEW_YORK)


def test_a_winter_of_training_says_nothing_of_the_summer(trained, write):
    model = trained("Time (EST);load", clock("2024-01-01", 480))
    with pytest.warns(rl.ReserveWarning, match="winter name of their zone in summer"):
        model.read_history(write(JULY))


def command(line):
    said = io.StringIO()
    with redirect_stdout(io.StringIO()), redirect_stderr(said):
        assert main(line.split()) == 0, said.getvalue()
    return said.getvalue()


TRAIN = "train method=percentile tau=0.8 data=files system=megawatts report=false out=run "
PREDICT = "predict model=run/models/percentile.safetensors out=day.csv "


def test_the_daily_verbs_keep_the_zone_and_bear_a_blank_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.Index(clock("2024-03-01", 960), name="Time (EST)")
    forecast = pd.DataFrame({"load": 5000.0, "wind": 500.0}, times)
    forecast.to_csv("f.csv")
    (forecast + np.random.default_rng(0).normal(0, 50, forecast.shape)).to_csv("a.csv")
    command(TRAIN + f"data.forecast=f.csv data.actual=a.csv data.timezone={NEW_YORK}")
    july = forecast[:48].set_axis(pd.Index(clock("2024-07-14", 48), name="Time (EST)"))
    july.to_csv("f.csv")
    for latest in (july[:10].assign(wind=np.nan), july[:10][["load"]]):
        (latest + 1).to_csv("a.csv")
        said = command(PREDICT + "data.forecast=f.csv data.actual=a.csv data.start=2024-07-15")
        assert "no actual at all for 'wind'" in said
        day = pd.read_csv("day.csv", parse_dates=["time"])
        assert (len(day), day["time"][0]) == (24, pd.Timestamp("2024-07-15 04:00Z"))


def hourly_issues(days):
    """An issue for each of the next 26 hours, which is too low by 10 MW for each hour of lead."""
    times = pd.date_range("2024-01-01", periods=24 * days, freq="h", tz="UTC").repeat(26)
    lead = np.tile(np.arange(1, 27), 24 * days)
    issued = times - pd.to_timedelta(lead, "h")
    return pd.DataFrame({"time": times, "issued": issued, "load": 5000 - 10 * lead})


def test_a_block_takes_the_forecasts_and_features_known_at_its_gate(write):
    issues = hourly_issues(10)
    path = write(issues.to_csv(index=False))
    noise = np.random.default_rng(0).normal(5000, 1, 240)
    actual = pd.DataFrame({"load": noise}, pd.Index(issues["time"].unique(), name="time"))
    files = {"forecast": path, "actual": write(actual.to_csv(), "actual.csv"), "features": path}
    history = rl.read_history(**files, gate="2h", block_hours=24)
    expected = np.tile(4980 - 10 * np.arange(24), 10)
    assert history.forecast["load"].tolist() == history.features["load"].tolist() == list(expected)
    rules = {"gate": "2h", "block_hours": 24, "tau": 0.8}
    model = rl.fit(history.between(None, "2024-01-06"), PROGRAM, "percentile", **rules)
    model = model.calibrate(history.between("2024-01-06"))
    assert model.read_history(path).forecast["load"].tolist() == list(expected)
    too_fresh = rl.read_history(**files, gate="2h")
    from_frames = rl.History(rl.read_series(path, gate="2h"), actual)
    for fresh in (too_fresh, from_frames):
        with pytest.warns(rl.ReserveWarning, match="gate='2h' and block_hours=24"):
            rl.fit(fresh, PROGRAM, "percentile", **rules)
    with pytest.warns(rl.ReserveWarning) as caught:
        model.predict(too_fresh)
    assert any("block_hours=24" in str(each.message) for each in caught)


def test_a_study_with_blocks_holds_what_their_longest_leads_need(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    issues = hourly_issues(20)
    issues.to_csv("f.csv", index=False)
    noise = np.random.default_rng(0).normal(5000, 1, 480)
    pd.DataFrame({"time": issues["time"].unique(), "load": noise}).to_csv("a.csv", index=False)
    command(TRAIN + "data.forecast=f.csv data.actual=a.csv gate=2h block_hours=24")
    command(PREDICT + "data.forecast=f.csv data.start=2024-01-20")
    # The errors run from 20 to 250 MW through each day; at a lead of 2 hours all are 20.
    assert 190 < pd.read_csv("day.csv")["up_mw"].mean() < 260


def test_blocks_that_only_predict_asks_for_have_their_own_gate(trained, write, monkeypatch):
    monkeypatch.chdir(write(hourly_issues(2).to_csv(index=False), "day.txt").parent)
    trained("time;load", clock("2023-01-01", 480), gate="2h").save(
        "run/models/percentile.safetensors"
    )
    said = command(PREDICT + "data.forecast=day.txt block_hours=24")
    assert "takes the issues known at its own gate" in said
    assert "published after" not in said


def test_fitting_on_averaged_actuals_warns_unless_that_was_asked_for():
    times = pd.date_range("2024-01-01", periods=800, freq="15min", tz="UTC")
    actual = pd.DataFrame({"load": np.random.default_rng(0).normal(100, 5, 800)}, times)
    with pytest.warns(rl.ReserveWarning, match="averaged from 15 minutes to 1 hour"):
        rl.fit(rl.History(0 * actual[::4] + 100, actual), PROGRAM, "percentile")
    rl.fit(rl.History(0 * actual + 100, actual).resample("1h"), PROGRAM, "percentile")


def test_a_history_that_was_pickled_without_a_record_still_fits():
    history = rl.synthetic_history(hours=200).select(["load_1"])
    del history.reading, history.issued, history._finer
    history = pickle.loads(pickle.dumps(history))
    model = rl.fit(history, rl.zonal_program(rl.megawatts_system(["load_1"])), "percentile")
    assert (model.provenance["reading"], history.finer) == ({}, None)
