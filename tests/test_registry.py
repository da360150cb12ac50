import importlib
import inspect
import pkgutil
from dataclasses import dataclass

import pytest

import reserve_learning as rl
from reserve_learning import calibration, registry, sets
from reserve_learning.sets.model import Network
from reserve_learning.sets.quantiles.base import QuantileForecaster

BASES = {"family": rl.SetFamily, "forecaster": QuantileForecaster, "calibrator": rl.Calibrator}


@pytest.mark.parametrize("kind", BASES)
def test_the_registry_lists_every_built_in_class(kind):
    found = {
        each
        for package in (sets, calibration)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        for each in vars(importlib.import_module(module.name)).values()
        if inspect.isclass(each) and issubclass(each, BASES[kind]) and not inspect.isabstract(each)
    }
    assert found - {rl.Calibrator, Network} == {*map(registry.built_in, registry.BUILT_IN[kind])}


def test_a_users_calibrator_is_made_by_its_kind():
    @dataclass(frozen=True)
    class Cautious(rl.Calibrator):
        extra: float = 1.0

    assert rl.Calibrator("cautious", extra=2.0) == Cautious(2.0)
