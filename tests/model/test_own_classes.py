"""A user's own classes in a model file: what is saved loads, and means what it meant."""

import importlib
import json
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from torch import nn

import reserve_learning as rl
from reserve_learning.model.file.write import checksum
from reserve_learning.sets.quantiles.rolling import RollingPercentile

FORMAT_1, FORMAT_2 = (Path(__file__).parent / f"format_{number}" for number in (1, 2))

SOURCE = '''
import collections, enum
import numpy as np, pandas as pd, torch
from dataclasses import dataclass
from torch import nn
import reserve_learning as rl
from reserve_learning.sets.budget import Budgets

CALLS = []

class Scaled(rl.SetFamily):
    """An ellipsoid about a centre that subclasses choose."""
    def start(self, evidence):
        self.register_buffer("deviation", evidence.errors.std(0))
        self.measure(evidence.errors)
        return torch.zeros(3).double()
    def measure(self, errors): ...
    def centre(self): return torch.zeros(3)
    def forward(self, parameters, context):
        return rl.Ellipsoid(torch.diag_embed(self.deviation * parameters.exp()), self.centre())

class Settings(Scaled):
    def __init__(self, sizes, folder, by, scale, day):
        super().__init__()
        self.seen = sizes, folder, by, scale, day
        self.shift = sum(sizes + (1,)) + len(folder.name) + by[2] + scale.sum() + day.day
    def centre(self): return torch.full((3,), float(self.shift))

class LayerInStart(Scaled):
    def measure(self, errors):
        self.first, self.second = nn.Linear(3, 3), nn.Linear(3, 3, bias=False)
        self.second.weight = self.first.weight
        self.gain = nn.Parameter(errors.mean(0))
    def centre(self): return self.gain + self.second(self.first(self.deviation))

class Attributes(Scaled):
    def __init__(self):
        super().__init__()
        self.count, self.noise = 0, np.random.default_rng().normal(size=3)
        self.twice = lambda values: 2 * values
        self.inner = nn.BatchNorm1d(3)
        self.register_buffer("grown", torch.zeros(0))
    def measure(self, errors):
        self.count, self.grown = len(errors), errors[0].clone()
        self.table = {"low": errors.amin(0), 7: [errors.numpy().max(0)]}
        self.register_buffer("passing", errors[1].clone(), persistent=False)
        self.inner.register_buffer("late", errors[2].clone())
    def centre(self):
        plain = torch.tensor(self.noise + self.table[7][0]) + self.table["low"] + self.count / 100
        return self.twice(plain + self.grown + self.passing + self.inner.late)

Side = enum.Enum("Side", "up down")
Pair = collections.namedtuple("Pair", "side shape")

class Dtypes(Scaled):
    def measure(self, errors):
        self.pair, self.device = Pair(Side.down, errors.shape), errors.device
        self.coarse, self.wave = errors[0].bfloat16(), torch.fft.fft(errors[1])
        self.register_buffer("mask", errors[2] > 0)
        self.register_buffer("sparse", errors[:3].to_sparse())
        self.register_buffer("across", errors[:3].T[::2, 0])
        self.register_buffer("none", errors[:0])
        self.days, self.names = np.array(["2024-01-05"], "M8[D]"), np.array(["ab", "c"])
    def centre(self):
        plain = self.days.astype(int)[0] % 7 + len(self.names[0])
        plain += (self.pair.side is Side.down) + self.pair.shape.numel() % 5
        tensors = self.coarse + self.wave.imag + self.mask + self.sparse.to_dense()[0]
        return tensors + self.across.sum() + plain

@dataclass
class Shift:
    mw: float

class Nested(Scaled):
    def __init__(self, layers, activation, shifts):
        super().__init__()
        self.net, self.shifts = nn.Sequential(*layers, activation()), shifts
    def centre(self): return self.net(self.deviation) + self.shifts["all"].mw

class Closure(Scaled):
    def measure(self, errors):
        self.mean = lambda: errors.mean(0)

class Fitted(Scaled):
    def __init__(self):
        super().__init__()
        self.table = pd.DataFrame()
    def measure(self, errors):
        self.table["mean"] = errors.mean(0).numpy()

def budgets():
    CALLS.append("budgets")
    return Budgets(budget=1.0)

class Recurrent(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.gru, self.mixing = nn.GRU(inputs, 4), torch.randn(4, 4)
    def forward(self, features):
        return (out := self.gru(features[None])[0][0]) @ self.mixing.to(out)

class Shaper(nn.Module):
    """Sets in float32, of which the centre, the width or neither follows the features."""
    def __init__(self, kind, moving, directions):
        super().__init__()
        self.kind, self.moving, self.directions = kind, moving, directions.float()
        self.body = nn.Sequential(nn.Flatten(), nn.LazyLinear(8), nn.Dropout(0.5))
    def forward(self, features):
        centre, width = self.body(features).tanh().chunk(2, -1)
        centre = centre if "centre" in self.moving else torch.ones(4)
        width = 20 * (width if "width" in self.moving else torch.zeros(4)).exp()
        if self.kind == "polytope":
            return rl.Polytope(self.directions, centre, width)
        return rl.Ellipsoid(torch.diag_embed(width[..., :3]), centre[..., :3])

def network(inputs):
    CALLS.append("network")
    return nn.Sequential(Recurrent(inputs), nn.Linear(4, 4), nn.GELU())
'''


@pytest.fixture
def own(tmp_path, monkeypatch, request):
    """A module of the user's, imported under a name that no other test has."""
    name = f"own_{abs(hash(request.node.name))}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    return importlib.import_module(name)


@pytest.fixture
def saved(parts, program, tmp_path):
    """Fit a method and save it. Gives a check that the file has the model's schedule."""
    path, day = tmp_path / "model.safetensors", parts[2].between(None, "2024-05-15")

    def save(family, calibration="split", **settings):
        if "encoder" in settings:
            stages = {"static": {"steps": 0}, "contextual": {"steps": 2, "patience": None}}
            settings |= stages | {"objective": "profiled"}
        method = rl.Method.from_settings({"name": "own", "family": family, **settings})
        model = rl.fit(parts[0].between("2024-03-25"), program, method)
        model = model.calibrate(parts[1], calibration=calibration)
        model.save(path)
        schedule = model.predict(day)

        def check(**keywords):
            loaded = rl.load_model(path, **keywords)
            pd.testing.assert_frame_equal(loaded.predict(day), schedule, rtol=1e-12)
            return loaded

        check.path = path
        return check

    return save


def target(kind, **settings):
    return {"_target_": f"{kind.__module__}.{kind.__name__}", **settings}


POLYTOPES = {"_target_": "reserve_learning.sets.polytope.Polytopes"}
MLP = {"_target_": "reserve_learning.sets.encoders.MLP"}


def namesakes():
    """Classes of a user's that have the names of built-in ones."""

    class LoadShare(rl.SetFamily):
        def start(self, evidence):
            return evidence.errors.new_zeros(0)

        def forward(self, parameters, context):
            return rl.Ellipsoid(torch.eye(3).double())

    @dataclass(frozen=True)
    class Split(rl.Calibrator):
        share: float = 0.5

        def radius(self, risk):
            return self.share * risk.radius(risk.weights)

    class Mosaic(RollingPercentile):
        pass

    return LoadShare, Split, Mosaic


def test_namesakes_change_no_built_in_model(saved):
    check = saved({"_target_": "reserve_learning.sets.rules.LoadShare"})
    theirs = namesakes()
    assert not isinstance(check().calibration.calibrator, theirs)
    assert not isinstance(rl.Calibrator("split"), theirs)
    for path in (FORMAT_1 / "load_share.safetensors", FORMAT_2 / "mosaic.safetensors"):
        old = rl.load_model(path)
        for part in (old.sets.family, old.preprocessor.forecaster, old.calibration.calibrator):
            assert not isinstance(part, theirs)


def test_namesakes_save_and_load_as_the_users(saved):
    family, calibrator, forecaster = namesakes()
    model = saved({"_target_": family}, calibrator(0.25))()
    assert type(model.sets.family) is family
    assert model.calibration.calibrator == calibrator(0.25)
    assert type(replace(calibrator(), gain=0.1)) is calibrator
    quantiles = {"_target_": "reserve_learning.sets.quantile_polytope.QuantilePolytopes"}
    model = saved(quantiles, quantiles={"_target_": forecaster, "window_days": 7})()
    assert type(model.preprocessor.forecaster) is forecaster


def test_a_class_from_another_module_is_not_taken_unasked(saved, own, tmp_path):
    check = saved(target(own.LayerInStart))
    (tmp_path / "moved.py").write_text(SOURCE)
    moved = importlib.import_module("moved")
    assert type(check().sets.family) is own.LayerInStart
    own.LayerInStart.__name__ = "Gone"  # as in a process that never imported it
    del sys.modules[own.__name__]
    with pytest.raises(rl.InputError, match=rf"plugins=\[{own.__name__}\]"):
        check()
    assert own.__name__ not in sys.modules
    with pytest.warns(rl.ReserveWarning, match="now uses that of moved"):
        assert type(check(plugins=["moved"]).sets.family) is moved.LayerInStart
    check(plugins=[own.__name__, "moved"])


def test_a_class_that_was_in_a_script_is_found_in_a_plugin(saved, own, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(own.LayerInStart, "__module__", "__main__")
        check = saved({"_target_": own.LayerInStart})
    check(plugins=[own.__name__])


@pytest.mark.parametrize("name", ["LayerInStart", "Attributes", "Dtypes"])
def test_whatever_a_family_keeps_is_saved(saved, own, name):
    check = saved(target(getattr(own, name)))
    check().save(check.path)
    family = check().sets.family
    assert name != "LayerInStart" or family.first.weight is family.second.weight


def test_settings_keep_their_types(saved, own):
    given = (np.int64(2), 3), Path("a/bc"), {2: np.float32(0.1)}, np.ones(2), pd.Timestamp(0)
    settings = dict(zip(("sizes", "folder", "by", "scale", "day"), given, strict=True))
    model = saved(target(own.Settings, **settings))()
    assert repr(model.sets.family.seen) == repr(given)
    assert model.method["family"]["sizes"] == [2, 3]


def test_numpy_numbers_serve_built_in_classes(saved):
    calibrator = rl.Calibrator("online", gain=np.float32(0.02), memory_days=np.int64(20))
    model = saved(POLYTOPES, calibrator, encoder=MLP | {"hidden": [np.int64(16)]})()
    assert model.method["encoder"]["hidden"] == [16]


def test_nested_targets_are_built_and_saved(saved, own):
    family = target(
        own.Nested,
        layers=[{"_target_": "torch.nn.Linear", "in_features": 3, "out_features": 3}],
        activation={"_target_": "torch.nn.LeakyReLU", "_partial_": True, "negative_slope": 0.5},
        shifts={"all": target(own.Shift, mw=5.0)},
    )
    loaded = saved(family)().sets.family
    assert (loaded.net[1].negative_slope, loaded.shifts) == (0.5, {"all": own.Shift(5.0)})


def test_what_factories_made_loads_without_calling_them(saved, own):
    check = saved(target(own.budgets), encoder=target(own.network))
    own.CALLS.clear()
    with pytest.raises(rl.InputError, match=rf"plugins=\[{own.__name__}\]"):
        check()
    assert check(plugins=[own.__name__]).sets.family.budget == 1
    assert not own.CALLS


def test_an_encoder_that_a_config_names_needs_its_plugin(saved, own):
    check = saved(POLYTOPES, encoder=target(own.Recurrent))
    with pytest.raises(rl.InputError, match=rf"plugins=\[{own.__name__}\]"):
        check()
    check(plugins=[own.__name__])


def test_a_module_that_no_file_can_hold_is_given_again(saved):
    def new():
        module = nn.Sequential(nn.LazyLinear(4), nn.Tanh())
        module.register_forward_hook(lambda module, given, found: 2 * found)
        return module

    check = saved(POLYTOPES, encoder=new())
    with pytest.raises(rl.InputError, match=r"encoder=\.\.\.\)\.$"):
        check(plugins=["torch.nn"])
    check(encoder=new())
    with pytest.raises(rl.InputError, match="do not fit"):
        check(encoder=nn.Linear(2, 2))


@pytest.mark.parametrize(("name", "place"), [("Closure", "mean"), ("Fitted", "table")])
def test_save_refuses_what_would_not_load(saved, own, tmp_path, name, place):
    with pytest.raises(rl.InputError, match=rf"safetensors: .*family\.{place} is a .* __init__"):
        saved(target(getattr(own, name)))
    assert not list(tmp_path.glob("*.safetensors*"))


def test_a_calibrators_state_may_hold_any_array(saved):
    class Dated(rl.Calibrator):
        def start(self, risk, known, earlier):
            return 2.0, {"day": np.array(["2024-01-05"], "M8[D]"), "mode": np.array("calm")}

    (radius,) = saved(POLYTOPES, Dated())().calibration.radii.values()
    assert (str(radius.state["day"][0]), radius.state["mode"]) == ("2024-01-05", "calm")


@pytest.mark.parametrize("moving", ["centre", "width", ""])
@pytest.mark.parametrize("kind", ["ellipsoid", "polytope"])
def test_a_networks_sets_work_in_any_batch_shape(own, parts, program, tmp_path, kind, moving):
    rules = {"block_hours": 2, "floor_up_mw": 5.0} if kind == "polytope" else {}
    data = rl.ReserveDataModule(parts[0].between("2024-03-25"), program, window=2, **rules)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = own.Shaper(kind, moving, data.directions)
        net(torch.zeros(1, 2, len(data.feature_names)))
    model = rl.ReserveModel.from_module(net, data).calibrate(parts[1], calibrate_on="adequacy")
    model.save(tmp_path / "model")
    loaded, week = rl.load_model(tmp_path / "model", plugins=[own.__name__]), parts[2]
    pd.testing.assert_frame_equal(loaded.predict(week), model.predict(week))
    assert loaded.demand_curve(week, 1000)["up_mw"].notna().all()
    assert 0.91 < rl.evaluate(loaded, program, week).summary()["adequacy"] < 0.99


def test_a_networks_negative_scale_is_refused(parts, program):
    data = rl.ReserveDataModule(parts[1], program)
    net = nn.Module()
    net.forward = lambda features: rl.Polytope(data.directions, torch.zeros(4), -torch.ones(4))
    with pytest.raises(rl.InputError, match="softplus"):
        rl.ReserveModel.from_module(net, data)


def test_the_built_in_encoder_is_saved_with_its_window(saved):
    assert saved(POLYTOPES, encoder=MLP | {"hidden": [4]}, window=3)().preprocessor.window == 3


def rewritten(source, path, change):
    """Copy a model with another header, and the checksum that goes with it."""
    with safetensors.safe_open(source, "pt") as file:
        metadata, tensors = file.metadata(), safetensors.torch.load_file(source)
    change(header := json.loads(metadata["model"]))
    text = json.dumps(header)
    metadata |= {"model": text, "sha256": checksum(text, tensors)}
    path.write_bytes(safetensors.torch.save(tensors, metadata))
    return path


def test_a_function_that_a_file_names_is_never_called(saved, own):
    check, name = saved(POLYTOPES), f"{own.__name__}:budgets"
    for change in (
        {"class": name},
        {"class": "torch.nn.modules.module:torch.nn.parallel.DataParallel"},
        {"members": {"eval": ["attribute", {"type": f"{own.__name__}:Shift"}]}},
        {"members": {"made": ["attribute", {"class": name, "arguments": [[], {"dict": []}]}]}},
        {"members": {"made": ["attribute", {"partial": [{"type": name}, [], {"dict": []}]}]}},
    ):
        edit = partial(lambda new, header: header["code"]["family"].update(new), change)
        path = rewritten(check.path, check.path.with_name("edited"), edit)
        with pytest.raises(rl.InputError, match=r"calls a function|may not replace"):
            rl.load_model(path, plugins=[own.__name__])
    assert not own.CALLS


def test_format_2_tells_a_users_class_from_its_built_in_namesake(tmp_path, monkeypatch):
    (tmp_path / "older.py").write_text(
        "from reserve_learning.sets import ellipsoid, encoders\n"
        "class FreeEllipsoids(ellipsoid.FreeEllipsoids): pass\nclass MLP(encoders.MLP): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)

    def change(header):
        family, encoder = header["method"]["family"], header["method"]["encoder"]
        family["_target_"], encoder["_target_"] = "older.FreeEllipsoids", "older.MLP"
        encoder["hidden"] = [repr(np.int64(each)) for each in encoder["hidden"]]

    path = rewritten(FORMAT_2 / "contextual_exact.safetensors", tmp_path / "old", change)
    with pytest.raises(rl.InputError, match=r"plugins=\[older\]"):
        rl.load_model(path)
    assert "older" not in sys.modules
    sets = rl.load_model(path, plugins=["older"]).sets
    assert type(sets.family).__module__ == type(sets.encoder[0]).__module__ == "older"
