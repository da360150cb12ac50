"""The manual's examples run, and its references are whole."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import reserve_learning as rl
from reserve_learning.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if line.startswith("reserve-learning")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, str(PAGES[page]), "exec"), namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_have_valid_keys(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate(["calibration/recent", "dispatch/spread"], start=1):
        (path := tmp_path / f"configs/{name}.yaml").parent.mkdir(parents=True)
        path.write_text(blocks("architecture", "yaml")[number])
    for words in commands(page):
        if "-m" in words:  # one job of the sweep, and no plugin
            words = [word for word in words if word != "-m" and "launcher" not in word]
            words = [
                word
                if "[" in word
                else re.sub(r"range\(.*|,.*", "0", word)
                if word.startswith("seed")
                else word.split(",")[0]
                for word in words
            ]
        words = [word for word in words if not word.startswith("$")]
        assert main([*words, "--cfg", "job"]) == 0, words


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "your-data"])
def test_own_data_commands_run(page, small_history, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"city": "load", "coast": "solar"}
    small_history.forecast.rename(columns=names).to_csv("forecast.csv")
    small_history.actual.rename(columns=names).to_csv("actual.csv")
    forecast, actual = (pd.read_csv(f"{side}.csv", index_col=0) for side in ("forecast", "actual"))
    forecast[-24:].to_csv("tomorrow.csv")
    actual[-72:-48].to_csv("latest.csv")
    forecast[["wind"]].to_csv("weather.csv")
    pd.DataFrame({"up_mw": 90, "down_mw": 70}, forecast.index).to_csv("in_use.csv")
    Path("trips.csv").write_text(blocks("your-data", "text")[0])
    for verb, *words in commands(page):
        if any(word.startswith("data.forecast") for word in words):
            quick = ["method.static.steps=5", "method.contextual.steps=5"]
            assert main([verb, *words, *(quick if verb in ("compare", "backtest") else [])]) == 0
    assert (pd.read_csv("schedule.csv")[["up_mw", "down_mw"]] > 0).all(axis=None)
    assert "contextual_polytope" in Path("study/report.html").read_text()


def run_example(number, module, config, folder):
    """Save the architecture page's file and config, and run its commands."""
    (folder / module).write_text(blocks("architecture", "python")[number])
    (folder / config).parent.mkdir(parents=True)
    (folder / config).write_text(blocks("architecture", "yaml")[number])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = blocks("architecture", "sh")[number]
    subprocess.run(["sh", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


@pytest.mark.slow
def test_a_family_is_added_with_one_file_and_one_config(tmp_path):
    run_example(0, "box.py", "configs/method/box.yaml", tmp_path)
    assert list(pd.read_csv(tmp_path / "boxes/results.csv")["method"]) == ["covariance", "box"]
    assert len(pd.read_csv(tmp_path / "boxes/schedule.csv")) == 24 * 10


@pytest.mark.slow
def test_a_calibrator_is_added_with_one_file_and_one_config(tmp_path):
    run_example(1, "recent.py", "configs/calibration/recent.yaml", tmp_path)
    assert list(pd.read_csv(tmp_path / "recent/results.csv")["calibration"]) == ["recent"]
    assert len(pd.read_csv(tmp_path / "recent/schedule.csv")) == 24 * 10


@pytest.mark.slow
def test_a_dispatch_component_is_added_with_one_file_and_one_config(tmp_path, monkeypatch):
    run_example(2, "spread.py", "configs/dispatch/spread.yaml", tmp_path)
    assert pd.read_csv(tmp_path / "spread/results.csv")["service"].item() > 0.9
    monkeypatch.syspath_prepend(tmp_path)
    spread = {"_target_": "spread.Spread", "most": 0.6}
    system = rl.ieee118_system()
    layer = rl.DispatchLayer(rl.zonal_program(system, False, components=[spread]))
    held = layer.solve([50.0] * 10).reserves.groupby(system.generators["zone"])
    assert (held.max() / held.sum()).max() == pytest.approx(0.6)


def test_every_public_name_is_in_the_api_page():
    text = PAGES["api"].read_text()
    assert [name for name in rl.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("verb", ["compare", "backtest", "predict", "calibrate"])
def test_every_key_is_in_the_reference(verb, capsys):
    assert main([verb, "--cfg", "job"]) == 0
    config = yaml.safe_load(capsys.readouterr().out)
    keys = [*config, *(f"method.{key}" for key in config.get("method", ()))]
    assert [key for key in keys if f"`{key}" not in PAGES["config"].read_text()] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", PAGES[page].read_text()):
        name, _, anchor = target.partition("#")
        path = PAGES[page].parent / name if name else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
            ], target
