"""``build`` against Hydra's own ``instantiate``."""

import pytest
from hydra.utils import instantiate

import reserve_learning as rl
from reserve_learning.instantiate import build

HOLDER = {"_target_": "types.SimpleNamespace"}
HALF = {"_target_": "fractions.Fraction", "numerator": 1, "denominator": 2}


@pytest.mark.parametrize(
    "settings",
    [
        {"one": HALF},
        {"many": [1, HALF, [HALF]], "named": {"deep": HOLDER | {"one": HALF}}},
        {"later": {"_target_": "fractions.Fraction", "_partial_": True, "denominator": 4}},
        {"placed": {"_target_": "builtins.max", "_args_": [HALF, 0]}},
        {"one": HALF, "_recursive_": False},
        {"_partial_": True, "one": HALF},
    ],
)
def test_nested_targets_are_built_as_hydra_builds_them(settings):
    spec = HOLDER | settings | {"_convert_": "all"}
    ours, theirs = build("part", spec), instantiate(spec)
    if "later" in settings:
        ours, theirs = ours.later(3), theirs.later(3)
    elif "_partial_" in settings:
        ours, theirs = ours(more=1), theirs(more=1)
    assert ours == theirs


@pytest.mark.parametrize(
    ("inner", "complaint"),
    [
        (HALF | {"numerater": 1}, r"key of part\.many\.1 'numerater'. Did you mean 'numerator'"),
        ({"_target_": "no.Such"}, r"part\.many\.1: 'no\.Such' cannot be imported"),
        ({"_target_": "fractions"}, r"part\.many\.1: 'fractions' cannot be called"),
    ],
)
def test_an_error_names_the_nested_key(inner, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        build("part", HOLDER | {"many": [0, inner]})
