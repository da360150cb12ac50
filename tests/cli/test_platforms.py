"""The command under another Python, and under a locale that is not UTF-8."""

import argparse
import os
import subprocess
import sys

import pandas as pd
import pytest

NAME = "Obciążenie"


def test_flags_are_parsed_under_the_rule_of_python_3_14(tmp_path, command, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **settings):
        if not isinstance(settings.get("help", ""), str):
            raise ValueError("badly formed help string")
        return add(parser, *names, **settings)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    assert "tau: 0.9\n" in command(tmp_path, "train tau=0.9 --cfg job").out


@pytest.mark.slow
def test_a_name_that_the_locale_lacks_reaches_every_file(tmp_path, small_history):
    for side in ("forecast", "actual"):
        table = getattr(small_history, side)[:600].rename(columns={"city": NAME})
        table.to_csv(tmp_path / f"{side}.csv")
    (tmp_path / "own/system").mkdir(parents=True)
    (tmp_path / "own/system/named.yaml").write_bytes(
        f"defaults: [megawatts, _self_]\nzones: {{{NAME}: ['*']}}\ngeneration: [wind]".encode()
    )
    data = "data.forecast=forecast.csv data.actual=actual.csv"
    study = f"data=files {data} --config-dir own system=named method=covariance"
    model = "model=run/0/models/covariance.safetensors"
    lines = [
        f"train -m {study} out=run",
        f"train {study} --cfg job",
        f"calibrate {model} {data} data.start=2024-01-22 out=new",
        f"predict {model} {data} data.start=2024-01-25 state=a.state picture=a.html out=a.csv",
    ]
    script = f"import reserve_learning.cli.main as m; exit(any(m.main(x.split()) for x in {lines}))"
    locale = {"PYTHONIOENCODING": "cp1252", "LC_ALL": "C", "PYTHONUTF8": "0"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | locale, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert rb"Obci\u0105\u017cenie" in done.stdout
    assert set(pd.read_csv(tmp_path / "a.csv")["zone"]) == {NAME}
    for name in ("job.log", "config.yaml", "report.html", "zones.csv"):
        assert NAME in (tmp_path / "run/0" / name).read_text(encoding="utf-8")
