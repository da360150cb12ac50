"""Which methods a job gets, whether they are composed or read as they stand."""

import pytest

from reserve_learning.cli import configs, studies
from reserve_learning.model.method import built_in_methods


@pytest.fixture
def methods(command, tmp_path, monkeypatch):
    def methods(overrides):
        found = []
        monkeypatch.setattr(
            studies, "run", lambda verb, config, *_: found.extend(configs.methods_of(config, verb))
        )
        command(tmp_path, f"compare {overrides}")
        return {each.name: each.settings() for each in found}

    return methods


def test_built_in_methods_are_the_same_when_composed(methods):
    every = f"methods=[{','.join(built_in_methods())}]"
    assert methods(every) == methods(f"{every} experiment=coupled")


def test_an_override_or_a_config_of_your_own_reaches_every_method(methods, write):
    write("# @package _global_\nmethod: {static: {steps: 7}}", "mine/calibration/short.yaml")
    for change in ("method.static.steps=7", "--config-dir mine +calibration@_here_=short"):
        found = methods(f"methods=[static,budget] {change}")
        assert [each["static"]["steps"] for each in found.values()] == [7, 7]
