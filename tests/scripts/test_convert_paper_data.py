import json
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.cli.main import main

convert = runpy.run_path(str(Path(__file__).parents[2] / "scripts/convert_paper_data.py"))["main"]


@pytest.fixture
def source(tmp_path):
    """Two zones, one region and three hours, in the authors' layout."""
    series = tmp_path / "data" / "uncertainty"
    series.mkdir(parents=True)
    times = pd.date_range("2020-01-01", periods=3, freq="h", name="timestamp")
    for kind, mw in {"load": 100.0, "solar": 20.0, "wind": 30.0}.items():
        pd.DataFrame({"R1": mw}, times).to_parquet(series / f"forecast_{kind}.parquet")
    errors = pd.DataFrame({"wind_R1": [1, 2, 3], "load_R1": -4.5, "solar_R1": 0.25}, times)
    errors.to_parquet(series / "uncertainty_15d.parquet")
    np.save(series / "allocation_matrix.npy", [[1, 0.4, 0], [0, 0.6, 1]])
    files = {
        "generator_data.csv": "gen_id,zone,min_p_mw,max_p_mw,cost_c2,cost_c1,reserve_cost\n"
        "0,2,5,90,0.1,20,3\n1,1,0,80,0.2,30,4\n",
        "zone_summary.csv": "zone,buses,load_mw\n1,1-2,40\n2,3-4,60\n",
        "coupled_experiment_results.json": json.dumps({"T_z_max": [11.5, 22.5]}),
    }
    for name, text in files.items():
        (series.parent / name).write_text(text)
    return series.parent


def test_a_small_folder_is_converted(source, tmp_path, capsys):
    out = tmp_path / "my files"
    convert([str(source), str(out)])
    system = rl.read_system(out / "system")
    assert system.generators.loc["unit_0"].dropna().tolist() == ["zone_2", 5, 90, 20, 3]
    assert system.zones.to_numpy().tolist() == [[40, 11.5], [60, 22.5]]
    assert system.exposure.loc["zone_1"].to_dict() == {"wind_R1": 1, "load_R1": 0.4, "solar_R1": 0}
    actual = rl.read_series(out / "actual.csv")
    assert actual.loc["2020-01-01 02:00Z"].tolist() == [33, 95.5, 20.25]
    assert f"system.path={out / 'system'}" in shlex.split(capsys.readouterr().out.splitlines()[-1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("uncertainty/uncertainty_15d.parquet", None, "is missing. It holds the 15 errors"),
        ("uncertainty/uncertainty_15d.parquet", "a pointer", "15d.parquet is not as the authors"),
        ("zone_summary.csv", None, "has no zone_summary.csv. Give the folder Experiment/data"),
        ("coupled_experiment_results.json", '{"T_z_max": [1]}', "json is not as the authors"),
    ],
)
def test_a_folder_that_is_not_whole_writes_nothing(source, tmp_path, name, content, message):
    (source / name).unlink()
    if content:
        (source / name).write_text(content)
    with pytest.raises(SystemExit, match=message):
        convert([str(source), str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_errors_of_other_hours_are_refused(source, tmp_path):
    path = source / "uncertainty/uncertainty_15d.parquet"
    pd.read_parquet(path).shift(freq="1h").to_parquet(path)
    with pytest.raises(SystemExit, match="differ in their hours"):
        convert([str(source), str(tmp_path / "out")])


@pytest.mark.slow
def test_the_papers_baselines_match_to_the_dollar(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    original = real_data / "paper" / "original"
    convert([str(original)])
    coupled, decoupled, sweep = (
        json.loads((original / f"{name}_results.json").read_text())
        for name in ("coupled_experiment", "experiment", "tau_sweep")
    )
    costs = {}
    for experiment in ("coupled", "tau_sweep"):  # the sweep has the decoupled table at 0.95
        settings = f"experiment={experiment} data=paper system=paper report=false out={experiment}"
        assert main(["compare", *settings.split(), "methods=[covariance,independent]"]) == 0
        results = pd.read_csv(f"{experiment}/results.csv", index_col=["method", "tau"])
        costs[experiment] = results["cost"]
    for ours, theirs in {"covariance": "SampleCov", "independent": "Box"}.items():
        assert costs["coupled"][ours, 0.95] == pytest.approx(coupled[theirs]["cost"], abs=0.01)
        assert costs["tau_sweep"][ours, 0.95] == pytest.approx(decoupled[theirs]["cost"], abs=0.01)
        swept = costs["tau_sweep"][ours][sweep["tau_values"]]
        assert swept.tolist() == pytest.approx(sweep[theirs]["costs"], abs=0.01)
