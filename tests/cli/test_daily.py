"""The daily verbs under an operator's rules."""

import re

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl

ZONE = "Europe/Berlin"
MODEL = "model=run/models/likelihood.safetensors"


@pytest.fixture(scope="module")
def desk(tmp_path_factory, small_history, command):
    """A model of an imbalance with a feature, beside an incumbent, and its files up to a gate."""
    folder = tmp_path_factory.mktemp("desk")
    imbalance = small_history.errors[["wind"]].rename(columns={"wind": "area"})
    imbalance[:"2024-04-30"].to_csv(folder / "past.csv")
    imbalance["2024-04-15":"2024-05-02 07:00"].to_csv(folder / "latest.csv")
    imbalance.to_csv(folder / "all.csv")
    small_history.forecast[["wind"]].to_csv(folder / "weather.csv")
    blocks = pd.date_range("2024-01-01", "2024-06-01", freq="4h").strftime("%d.%m.%Y %H:%M")
    in_use = pd.DataFrame({"Zeit": blocks, "pos": 50, "neg": -40})
    in_use[~in_use["Zeit"].str.contains("31.03")].to_csv(folder / "in use.csv", index=False)
    said = command(
        folder,
        "train method=likelihood method.static.steps=1 method.contextual.steps=25 data=files "
        f"data.imbalance=past.csv data.features=weather.csv data.timezone={ZONE} gate=10:00 "
        "data.feature_columns={gusts:wind} system=megawatts calibration=online "
        "'incumbent=in use.csv' report=false out=run",
    )
    return folder, said


def test_an_incumbent_in_local_blocks_is_in_every_file(desk):
    folder, said = desk
    results = pd.read_csv(folder / "run/results.csv").set_index("method")
    assert results.at["incumbent", "reserve_mw"] == 90
    assert f"would have needed {results.at['likelihood', 'needed_mw']:.1f} MW" in " ".join(
        said.out.split()
    )
    assert MODEL in said.out
    for name in ("adequacy", "frontier", "zones"):
        assert "incumbent" in set(pd.read_csv(folder / f"run/{name}.csv")["method"])
    ours, theirs = (pd.read_csv(folder / f"run/schedules/{name}.csv") for name in results.index)
    assert ours["time"].equals(theirs["time"])


def test_start_names_the_day_to_schedule_for_an_imbalance(desk, command):
    folder, line = desk[0], f"predict {MODEL} data.features=weather.csv data.start=2024-05-03"
    command(folder, f"{line} data.imbalance=all.csv data.end=2024-05-04 out=expected.csv")
    command(
        folder,
        f"{line} data.imbalance=latest.csv state=s explain=true picture=day.html "
        "demand_curve=curve.csv value_of_lost_load=1000 levels=[0.5,0.9] out=day.csv",
    )
    day, curve = (pd.read_csv(folder / name) for name in ("day.csv", "curve.csv"))
    assert (day["time"][0], len(day)) == ("2024-05-02T22:00:00Z", 24)
    assert set(day["up_rule"]) == {"level"}
    expected = pd.read_csv(folder / "expected.csv")
    pd.testing.assert_frame_equal(day[list(expected)], expected, rtol=1e-6)
    assert curve["price"].tolist() == [500, 100] * 24
    assert (curve["up_mw"][1::2].to_numpy() < day["up_mw"]).all()
    page = (folder / "day.html").read_text()
    assert f"2024-05-03: {day['up_mw'].min():.1f} to {day['up_mw'].max():.1f} MW up" in page
    assert "<script" not in page
    (folder / "gap.csv").write_text(
        re.sub(r"(?m)^2024-05-01 (0\d|1[01]):.*\n", "", (folder / "latest.csv").read_text())
    )
    command(folder, f"{line} data.imbalance=gap.csv out=gap_day.csv")
    period = "2024-05-01T02:00/2024-05-01T14:00"  # local time
    command(folder, f"{line} data.imbalance=latest.csv state=s withdraw={period} out=less.csv")
    gap, less = (pd.read_csv(folder / name) for name in ("gap_day.csv", "less.csv"))
    pd.testing.assert_frame_equal(less, gap, rtol=1e-6)
    assert not less["up_mw"].equals(day["up_mw"])


def test_calibrate_takes_an_imbalance_and_its_features(desk, command):
    line = "data.imbalance=all.csv data.features=weather.csv data.start=2024-05-01 out=new"
    assert "on 1,098 rows" in command(desk[0], f"calibrate {MODEL} {line}").out


def test_an_imbalance_model_needs_no_file_at_all(tmp_path, command, small_history):
    history = rl.History.from_imbalance(small_history.errors[["city"]], timezone=ZONE)
    program = rl.zonal_program(rl.megawatts_system(history.series))
    model = rl.fit(history.between(None, "2024-04-01"), program, "percentile")
    model.calibrate(history.between("2024-04-01")).save(tmp_path / "m")
    command(
        tmp_path, "predict model=m data.start=2024-10-27 block_hours=4 picture=p.html out=s.csv"
    )
    times = pd.to_datetime(pd.read_csv(tmp_path / "s.csv")["time"]).dt.tz_convert(ZONE)
    assert times.dt.strftime("%d %H").tolist() == [f"27 {hour:02}" for hour in range(0, 24, 4)]


def test_issues_are_picked_by_the_models_gate_on_its_own_clock(tmp_path, command, parts):
    program = rl.zonal_program(rl.megawatts_system(["city"]))
    model = rl.fit(parts[0], program, "load_share", gate="10:00").calibrate(parts[1])
    model.save(tmp_path / "m")
    times = pd.date_range("2024-07-02", periods=6, freq="h", tz="UTC")
    issues = {"2024-07-01T07:30Z": 400.0, "2024-07-01T09:00Z": 440.0}  # the gate is 08:00 UTC
    table = [(time, issue, mw) for issue, mw in issues.items() for time in times]
    pd.DataFrame(table, columns=["time", "issued", "city"]).to_csv(tmp_path / "f.csv", index=False)
    command(tmp_path, "predict model=m data.forecast=f.csv out=s.csv")
    expected = model.predict(rl.History(pd.DataFrame({"city": 400.0}, times)))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv")["up_mw"], expected["up_mw"])


def test_a_state_keeps_a_tie_that_an_earlier_run_closed(tmp_path, command, small_history):
    history = small_history.select(["city", "coast"])
    tie = pd.DataFrame({"from": ["a"], "to": ["b"], "forward_mw": 50, "backward_mw": 50})
    system = rl.megawatts_system(history.series, zones={"a": ["city"], "b": ["coast"]}, ties=tie)
    model = rl.fit(history.between(None, "2024-02-01"), rl.zonal_program(system), "percentile")
    model.calibrate(history.between("2024-02-01", "2024-03-01")).save(tmp_path / "m")
    first, second = (history.forecast.loc[day] for day in ("2024-03-02", "2024-03-03"))
    first.to_csv(tmp_path / "1.csv")
    second.to_csv(tmp_path / "2.csv")
    closed = tie.assign(forward_mw=0, backward_mw=0).merge(
        second.index.to_frame(name="time"), "cross"
    )
    closed.to_csv(tmp_path / "ties.csv", index=False)

    def up_mw(keys):
        command(tmp_path, f"predict model=m {keys} out=s.csv")
        return pd.read_csv(tmp_path / "s.csv")["up_mw"].sum()

    usual = up_mw("data.forecast=1.csv ties=ties.csv state=s")
    kept = up_mw("data.forecast=2.csv state=s")
    assert kept > 1.1 * usual
    assert kept == pytest.approx(up_mw("data.forecast=2.csv ties=ties.csv"))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("picture=day.png", "picture=tomorrow.html"),
        ("demand_curve=c.csv", "value_of_lost_load=9000"),
        ("state=latest.csv", "is an input"),
        ("state=s.csv", "is also out"),
        ("data.end=2030-01-01", "over a year ahead"),
        ("gate=6h", "part of the model"),
    ],
)
def test_predict_refuses(desk, command, keys, complaint):
    line = f"predict {MODEL} data.imbalance=latest.csv data.features=weather.csv {keys} out=s.csv"
    assert complaint in command(desk[0], line, code=1).err
