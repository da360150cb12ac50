import subprocess
import sys

import pandas as pd
import pytest
import yaml

import reserve_learning as rl
from reserve_learning.cli.main import VERBS
from reserve_learning.settings import CONF

DATA = "data.forecast=forecast.csv data.actual=actual.csv"
FILES = f"data=files {DATA} system=file system.path=system"
QUICK = "method.static.steps=25 method.contextual.steps=50"
MODEL = "model=run/models/contextual_polytope.safetensors"
FIXED_COLUMNS = (
    "method cost uncertainty_cost reserve_mw shortfall_mw radius calibration_rate coverage "
    "coverage_low coverage_high adequacy"
)


@pytest.fixture(scope="module")
def trained(analyst, command):
    return command(analyst, f"train {FILES} {QUICK} calibration=online out=run")


def test_train_writes_its_results_config_logs_and_model(analyst, trained):
    results = pd.read_csv(analyst / "run/results.csv")
    assert list(results)[:11] == FIXED_COLUMNS.split()
    assert list(results["method"]) == ["contextual_polytope"]
    assert f"{results['cost'][0]:,.0f}" in trained.out
    assert trained.err == ""
    config = yaml.safe_load((analyst / "run/config.yaml").read_text())
    assert config["methods"]["contextual_polytope"]["contextual"]["steps"] == 50
    log = pd.read_csv(analyst / "run/logs/contextual_polytope/contextual/version_0/metrics.csv")
    assert log["val_loss"].count() == 2
    assert set(pd.read_csv(analyst / "run/zones.csv")["zone"]) == {"north", "south"}
    assert "contextual_polytope" in (analyst / "run/report.html").read_text()


def test_predict_gives_the_margins_that_were_evaluated(analyst, command, trained):
    expected = pd.read_csv(analyst / "run/schedules/contextual_polytope.csv")
    command(analyst, f"predict {MODEL} {DATA} data.start={expected['time'][0]} out=test.csv")
    pd.testing.assert_frame_equal(pd.read_csv(analyst / "test.csv"), expected, rtol=1e-9)


@pytest.mark.slow
def test_predict_needs_no_actuals_and_no_training_stack(analyst, trained):
    script = (
        "import sys; from reserve_learning.cli.main import main\n"
        f"assert not main(['predict', '{MODEL}', 'data.forecast=tomorrow.csv', 'out=a b/c.csv'])\n"
        "print('loaded:', {'lightning', 'pandapower', 'matplotlib', 'highspy'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=analyst, capture_output=True, text=True
    )
    assert done.returncode == 0
    (warning,) = done.stderr.splitlines()
    assert warning.startswith("WARNING: The online radius has the actuals of 0 of the 375")
    assert "loaded: set()" in done.stdout
    assert "24 of 24 intervals have no recent actuals" in done.stdout
    assert pd.read_csv(analyst / "a b/c.csv").shape == (48, 4)


def test_predict_never_overwrites_its_model(analyst, command, trained):
    saved = (analyst / MODEL.removeprefix("model=")).read_bytes()
    (analyst / "bare").write_bytes(saved)
    said = command(analyst, "predict model=bare data.forecast=tomorrow.csv out=bare", code=1)
    assert "an input" in said.err
    assert (analyst / "bare").read_bytes() == saved


def test_predict_publishes_blocks_with_floors(analyst, command, trained):
    said = command(
        analyst,
        f"predict {MODEL} data.forecast=tomorrow.csv block_hours=6 "
        f"'floor.up_mw={{south: 500}}' out=b.csv",
    )
    schedule = pd.read_csv(analyst / "b.csv")
    assert set(schedule.query("zone == 'south'")["up_mw"]) == {500}
    assert schedule.query("zone == 'north'")["up_mw"].max() < 500
    assert "only part of 2 blocks" in said.err


def test_calibrate_changes_the_level_and_refuses_fitted_rows(analyst, command, trained):
    refused = command(analyst, f"calibrate {MODEL} {DATA} out=new", code=1)
    remedy = refused.err.split("(")[-1].rstrip(").\n")
    command(analyst, f"calibrate {MODEL} {DATA} {remedy} tau=0.99 out=new")
    old, new = (
        rl.load_model(analyst / run / "models/contextual_polytope.safetensors")
        for run in ("run", "new")
    )
    assert (new.calibration.tau, new.calibration.rows) == (0.99, 400 + 7 * 24)  # all unfitted
    assert new.calibration.calibrator.kind == "online"
    assert new.calibration.radius > old.calibration.radius
    assert new.sets.static.equal(old.sets.static)


def test_one_export_with_odd_names_goes_to_a_schedule(tmp_path, command, small_history):
    local = small_history.forecast.index.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    export = pd.DataFrame(
        {
            "Zeit": local,
            "Plan (Süd)": small_history.forecast["city"],
            "Ist (Süd)": small_history.actual["city"],
        }
    )
    export.to_csv(tmp_path / "Last (1), alt.csv", sep=";", decimal=",", index=False)
    export.iloc[-24:, :2].to_csv(tmp_path / "morgen.csv", sep=";", decimal=",", index=False)
    command(
        tmp_path,
        "train method=percentile data=files 'data.forecast=Last (1), alt.csv' "
        "data.timezone=Europe/Berlin 'data.forecast_columns=[Plan (Süd)]' "
        "'data.actual_columns=[Ist (Süd)]' system=megawatts report=false out=run",
    )
    said = command(
        tmp_path,
        "predict model=run/models/percentile.safetensors data.forecast=morgen.csv out=s.csv",
    )
    assert "Read as in training: data.timezone=Europe/Berlin" in said.out
    evaluated = pd.read_csv(tmp_path / "run/schedules/percentile.csv")[-24:].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "s.csv"), evaluated)


def test_predict_keeps_the_columns_that_training_picked(tmp_path, command, small_history):
    for side in ("forecast", "actual"):
        table = getattr(small_history, side).rename(columns={"city": "Total", "coast": "load"})
        table.to_csv(tmp_path / f"{side}.csv")
    command(
        tmp_path,
        f"train method=load_share data=files {DATA} data.columns={{load:Total}} system=megawatts "
        "report=false out=run",
    )
    expected = pd.read_csv(tmp_path / "run/schedules/load_share.csv")
    model = "model=run/models/load_share.safetensors"
    command(tmp_path, f"predict {model} {DATA} data.start={expected['time'][0]} out=s.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "s.csv"), expected)


def test_a_folder_used_again_describes_itself(analyst, command):
    line = f"train {FILES} report=false out=again"
    command(analyst, f"{line} method=covariance")
    command(analyst, f"{line} method=covariance tau=0.999", code=1)
    assert yaml.safe_load((analyst / "again/config.yaml").read_text())["tau"] == 0.95
    said = command(analyst, f"{line} method=percentile")
    assert "earlier run wrote them: again/models/covariance.safetensors" in said.out


def test_names_stay_text_in_spreadsheets(tmp_path, command, small_history, analyst):
    (tmp_path / "system").mkdir()
    for file in (analyst / "system").iterdir():
        (tmp_path / "system" / file.name).write_text(file.read_text().replace("north", "=1+1"))
    command(
        analyst, f"train method=covariance {FILES} system.path={tmp_path}/system out={tmp_path}/run"
    )
    for name in ("zones.csv", "schedules/covariance.csv"):
        assert pd.read_csv(tmp_path / "run" / name)["zone"][0] == "'=1+1"


def test_compare_leaves_the_oracle_out_of_real_data_and_counts_gaps(
    analyst, command, small_history
):
    small_history.actual.drop(small_history.actual.index[50:57]).to_csv(analyst / "gaps.csv")
    said = command(
        analyst,
        f"compare {FILES} method.static.steps=0 method.contextual.steps=0 data.end=2024-02-01 "
        "data.actual=gaps.csv floor.up_mw=largest_unit "
        "report=false out=all",
    )
    assert "left out 7 rows with gaps" in said.out
    results = pd.read_csv(analyst / "all/results.csv")
    assert (
        " ".join(results["method"])
        == "covariance independent static contextual contextual_polytope"
    )
    least = pd.read_csv(analyst / "all/schedules/static.csv").groupby("zone")["up_mw"].min()
    assert list(least) == [500, 600]
    assert "cannot hold the margins" in said.out


def test_backtest_reports_by_month_hour_zone_and_direction(analyst, command):
    said = command(
        analyst,
        f"backtest {FILES} methods=[covariance,percentile] backtest.refit_days=30 "
        "calibration=online out=replay",
    )
    assert "fold 3 of 3" in said.out
    results = pd.read_csv(analyst / "replay/results.csv").set_index("method").loc["percentile"]
    assert results["test_rows"] == 2000
    assert (
        results["cost_difference_low"]
        < results["cost_difference"]
        < results["cost_difference_high"]
    )
    groups = pd.read_csv(analyst / "replay/adequacy.csv").groupby("by")["group"].nunique()
    assert groups.to_dict() == {"direction": 2, "hour": 24, "month": 4, "zone": 2}


def test_hourly_load_of_another_size_gets_a_warning(analyst, command, small_history):
    (small_history.forecast / 5).to_csv(analyst / "fifth.csv")
    (small_history.actual / 5).to_csv(analyst / "fifth_actual.csv")
    said = command(
        analyst,
        f"train method=covariance {FILES} data.forecast=fifth.csv data.actual=fifth_actual.csv "
        "dispatch.hourly=true report=false out=h",
    )
    assert "typically 180 MW, replaces the system's 900 MW" in said.err


def test_a_missed_target_is_prominent(analyst, command, small_history):
    drifted = small_history.actual.copy()
    drifted[3600:] += small_history.errors[3600:]
    drifted.to_csv(analyst / "drifted.csv")
    said = command(
        analyst, f"train method=covariance {FILES} data.actual=drifted.csv report=false out=d"
    )
    assert "!!!!" in said.err
    assert "calibration=online" in said.err


CHOICES = [
    f"{group}={file.stem}"
    for group in ("experiment", "dispatch", "calibration")
    for file in sorted((CONF / group).iterdir(), key=str)
    if f"{group}={file.stem}" not in ("dispatch=coupled", "calibration=split")  # the defaults
]


@pytest.mark.slow
@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_runs(tmp_path, command, small_history, choice):
    size = (
        "data.end=2020-02-22" if "rts_gmlc" in choice else "data.hours=1200 split=[0.4,0.1,0.4,0.1]"
    )
    methods = "" if choice.startswith("experiment") else "methods=[covariance,polytope]"
    steps = "method.static.steps=1 method.contextual.steps=0"
    if choice.endswith("rts_gmlc"):
        methods = "methods=[polytope] delay_hours=12"
    if choice.endswith("rts_gmlc_days"):  # its own settings take most of an hour
        methods = "methods=[percentile] delay_hours=12 calibrate_on=coverage test_days=1"
        steps = "dispatch.horizon=2 dispatch.commitment=relaxed"
    if choice.endswith("ties"):
        size += " system=megawatts system.zones={a:[load*],b:[solar*,wind*]} system.ties=ties.csv"
        methods = "methods=[zones_alone,chance_constrained]"
        (tmp_path / "ties.csv").write_text("from,to,forward_mw,backward_mw\na,b,50,50\n")
    if choice.endswith("elia"):
        size = f"{DATA} system.generation=[wind] split=[0.4,0.1,0.4,0.1]"
        for side in ("forecast", "actual"):
            getattr(small_history, side).to_csv(tmp_path / f"{side}.csv")
    command(tmp_path, f"compare {choice} {size} {methods} {steps} report=false out=run")
    results = pd.read_csv(tmp_path / "run/results.csv")
    assert (results["uncertainty_cost"] > 0).all()
    assert results["tau"].nunique() == (5 if choice.endswith("tau_sweep") else 1)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("compare tua=0.9", "Did you mean 'tau'"),
        ("compare +tua=0.9", "Did you mean 'tau'"),
        ("compare data.hour=9", "Did you mean 'data.hours'"),
        ("train +data.hour=9", "Did you mean 'hours'"),
        ("compare hours=9", "Did you mean 'data.hours'"),
        ("compare dispatch=cupled", "Did you mean 'coupled'"),
        ("compare calibration=onlin", "Did you mean 'online'"),
        ("compare methods=[statik]", "Did you mean 'static'"),
        ("compare methods=[]", "List each once"),
        ("compare methods=[static", "cannot be parsed"),
        ("train method=politope", "Did you mean 'polytope'"),
        ("train methods=[static]", "use compare"),
        (
            "train method=likelihood method.encoder._target_=no.Such data.hours=900",
            "cannot be imported",
        ),
        ("train tau=95 data=files", "tau=0.95"),
        ("compare seed=0,1", "add -m"),
        ("compare --tau 0.9", "without dashes"),
        ("compare dispatch.hourly=no", "true or false"),
        ("compare dispatch.outage=true", "'dispatch.outages'? It goes with dispatch=network"),
        ("compare floor=100", "Set floor.KEY"),
        (f"predict {MODEL} data.forecast=tomor*.csv out=tomorrow.csv", "an input"),
        (f"predict {MODEL} data.forecast=tomorrow.csv out=s.xlsx", "CSV file"),
        (f"predict {MODEL} data.forecast=tomorrow.csv calibration=online", "verb calibrate"),
        (f"calibrate {MODEL} {DATA} calibration.gain=0.1", "calibration=online"),
        ("compare static", "KEY=VALUE"),
        ("train data.hours=50", "Too few rows"),
        ("compare data.forecast=forecast.csv", "data=files"),
        ("train data=files", "needs data.forecast"),
        ("train data=files data.forecast=forecast.csv", "data.actual"),
        ("train data=files data.forecast=none.csv data.actual=actual.csv", "none.csv"),
        (f"train data=files {DATA}", "system=megawatts"),
        (f"train {FILES} system.path=nowhere", "nowhere"),
        (f"train {FILES} dispatch=network", "buses and lines"),
        (f"train {FILES} out=forecast.csv", "cannot be written"),
        ("predict data.forecast=tomorrow.csv", "needs model"),
        ("predict model=actual.csv data.forecast=tomorrow.csv", "not a model"),
        (f"calibrate {MODEL} data.forecast=tomorrow.csv", "no row to calibrate"),
    ],
)
def test_bad_input_gets_one_clear_line(analyst, command, trained, line, complaint):
    (error,) = command(analyst, line, code=1).err.splitlines()
    assert error.startswith("Error: ")
    assert complaint in error


def test_a_mistyped_verb_gets_a_suggestion(tmp_path, command):
    assert "Did you mean 'compare'" in command(tmp_path, "comapre", code=2).err


@pytest.mark.parametrize("verb", VERBS)
def test_each_example_in_the_help_is_valid(tmp_path, command, verb):
    example = VERBS[verb][1]
    assert example in command(tmp_path, "--help").out
    assert example in command(tmp_path, f"{verb} --help").out
    assert "out:" in command(tmp_path, example.removeprefix("reserve-learning") + " --cfg job").out
