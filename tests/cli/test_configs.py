"""Which methods a job gets, and what may change them."""

import shutil

import pytest

from reserve_learning.cli import launch, studies
from reserve_learning.settings import CONF
from reserve_learning.training.method import Method


@pytest.fixture
def methods(command, tmp_path, monkeypatch):
    def methods(overrides):
        found = {}
        monkeypatch.setattr(studies, "run", lambda verb, config, own, said: found.update(own))
        command(tmp_path, f"compare {overrides}")
        return {n: Method.from_settings({"name": n, **own}).settings() for n, own in found.items()}

    return methods


def test_built_in_methods_are_the_same_when_composed(methods):
    names = [file.stem for file in (CONF / "method").iterdir()]
    every, named = f"methods=[{','.join(names)}]", {n: Method.named(n).settings() for n in names}
    assert methods(f"{every} experiment=coupled") == named


def test_an_override_or_a_config_of_your_own_reaches_every_method(methods, write):
    write("# @package _global_\nmethod: {static: {steps: 7}}", "mine/calibration/short.yaml")
    for change in ("method.static.steps=7", "--config-dir mine +calibration@_here_=short"):
        found = methods(f"methods=[static,budget] {change}")
        assert [each["static"]["steps"] for each in found.values()] == [7, 7]


@pytest.mark.parametrize(
    ("file", "choice"), [("compare.yaml", ""), ("experiment/coupled.yaml", "experiment=coupled")]
)
def test_an_edit_to_the_built_in_configs_reaches_every_method(
    methods, tmp_path, monkeypatch, file, choice
):
    # The default method's own value, so that the edit shows only in the others.
    rate = Method.named("contextual_polytope").static.learning_rate
    assert rate != Method.named("static").static.learning_rate
    folder = shutil.copytree(CONF, tmp_path / "conf")
    with (folder / file).open("a") as edited:
        edited.write(f"method: {{static: {{learning_rate: {rate}}}}}\n")
    monkeypatch.setattr(launch, "CONF", folder)
    assert methods(f"methods=[static] {choice}")["static"]["static"]["learning_rate"] == rate
