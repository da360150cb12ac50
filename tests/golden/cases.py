"""What the golden files hold, computed through public names only.

Each case gives numbers by name. ``write.py`` stores them, and ``test_golden.py`` compares.
"""

import contextlib
import inspect
import io
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import reserve_learning as rl
from reserve_learning.cli.main import main  # the entry point of the command

HERE = Path(__file__).parent
TIMES = pd.date_range("2024-03-01", periods=50 * 24, freq="h", tz="UTC")
CALIBRATE, TEST, LAST_DAY = TIMES[[24 * 24, 38 * 24, 49 * 24]]
TRIPS = [{"name": "a", "mw": 40.0, "probability": 0.01, "zone": "1"}]


@cache
def system(reverse=False):
    case = rl.read_system(HERE / "grid.m", series=["1", "2", "bus 2"], generation=["bus 2"])
    units = case.generators.assign(
        reserve_cost=[2.3, 3.1, 5.9, 4.7],
        down_reserve_cost=[1.1, 1.9, 1.7, 0.7],
        ramp_mw_per_h=[250.0, 210, 240, 140],
        start_cost=[np.nan, np.nan, 310, 170],
        no_load_cost=[np.nan, np.nan, 53, 29],
        min_up_h=[np.nan, np.nan, 2, 1],
    )
    zones = case.zones.assign(transfer_limit_mw=[np.nan, 170])
    return replace(case, generators=units[::-1] if reverse else units, zones=zones)


@cache
def history(burst=False):
    """Biased errors, of which the wind's grows with its forecast; with two bursts, or none."""
    rng, daily = np.random.default_rng(0), np.sin(2 * np.pi * TIMES.hour.to_numpy() / 24)
    wind, noise = rng.uniform(25, 70, len(TIMES)), rng.normal(size=(len(TIMES), 3))
    forecast = pd.DataFrame({"1": 150 + 20 * daily, "2": 230 + 30 * daily, "bus 2": wind}, TIMES)
    errors = np.column_stack(
        [2 + 4 * noise[:, 0], 2 * noise[:, 0] + 5 * noise[:, 1], 0.1 * wind * noise[:, 2]]
    )
    errors[25 * 24 : 27 * 24, :2] += 27 * burst
    errors[39 * 24 : 42 * 24, :2] += 55 * burst
    return rl.History(forecast.round(2), (forecast + errors).round(2), timezone="Europe/Berlin")


def program(kind, reverse=False, **keywords):
    return getattr(rl, f"{kind}_program")(system(reverse), **keywords)


def numbers(table):
    """A table's numeric columns, by name."""
    return {name: table[name].to_numpy(float) for name in table.select_dtypes("number")}


# Programs.

_KINDS = ("zonal", "requirement", "network", "deliverable")
_SETTINGS = {
    "fixed": {},
    "hourly": {"hourly": True},
    "relaxed": {"hourly": True, "horizon": 3},
    "integer": {"hourly": True, "horizon": 3, "commitment": "integer"},
}
PROGRAMS = {
    **{f"{kind} {name}": (kind, each) for kind in _KINDS for name, each in _SETTINGS.items()},
    "zonal decoupled": ("zonal", {"transfers": False, "shortage_cost": 300.0}),
    "requirement by system": ("requirement", {"by": "system", "down_reserve": False}),
    "network outages": ("network", {"outages": True}),
    "deliverable outages": ("deliverable", {"outages": True, "down_reserve": False}),
}


def solved(name, reverse=False, nudge=0.0):
    """The directions, and each table's entries at small margins and at some that fall short."""
    kind, keywords = PROGRAMS[name]
    made = program(kind, reverse, **keywords)
    layer, steps = rl.DispatchLayer(made), keywords.get("horizon", 1)
    found = {f"direction {k}": row.numpy() for k, row in enumerate(layer.directions)}
    forecasts = np.array([[141.3, 217.9, 41.1], [171.7, 263.3, 23.9], [133.1, 188.3, 61.7]])
    for size, factor in (("small", 1.0), ("large", 19.0)):
        reach = np.linalg.norm(layer.directions.numpy() * [11.3, 14.9, 7.1], axis=1)
        margins = factor * np.outer([1.0, 1.3, 0.8][:steps], reach)
        given = [margins, forecasts[:steps]][: 1 + keywords.get("hourly", False)]
        given = [
            each + nudge * np.sin(1.0 + np.arange(each.size)).reshape(each.shape) for each in given
        ]
        solution = layer.solve(*(each if steps > 1 else each[0] for each in given))
        found[f"{size} cost"] = np.ravel(solution.cost)
        found[f"{size} shortfall_mw"] = np.sum(np.asarray(solution.shortfall_mw)).reshape(1)
        for table in sorted(set(solution.tables) - {"variables"}):  # their order is ours to change
            values = getattr(solution, table)
            found |= {f"{size} {table} {key}": np.ravel(each) for key, each in values.items()}
    return found


# Fits: the method, the program, the keywords of fit, and those of calibrate.

_ZONAL, _ADEQUACY, _SERVICE = (
    ("zonal", {}),
    {"calibrate_on": "adequacy"},
    {"calibrate_on": "service"},
)
_ONLINE, _HOURLY, _DAYS = (
    {"calibration": "online"},
    {"hourly": True},
    {"hourly": True, "horizon": 3},
)
_METHODS = """covariance independent row_space load_share percentile moment_polytope static
    contextual budget polytope likelihood quantile_regression contextual_exact rolling_percentile
    mosaic wasserstein boosted_quantile contextual_polytope"""
FITS = {
    **{name: (name, _ZONAL, {}, {}) for name in _METHODS.split()},
    "adequacy": ("covariance", _ZONAL, {}, _ADEQUACY),
    "block": ("moment_polytope", _ZONAL, {"tau": 0.9}, {"calibration": "block"}),
    "online": ("percentile", _ZONAL, {"gate": "10:00"}, _ONLINE),
    "levels": ("moment_polytope", _ZONAL, {"tau_up": 0.98, "tau_down": 0.9}, {}),
    "cap": ("covariance", _ZONAL, {"max_uncovered_mw": 0.08}, _ADEQUACY),
    "cap online": ("moment_polytope", _ZONAL, {"max_uncovered_mw": 0.08}, _ONLINE),
    "trips": ("moment_polytope", _ZONAL, {"trips": TRIPS}, {}),
    "floors": ("moment_polytope", _ZONAL, {"floor_up_mw": {"1": 17}, "floor_down_mw": 9}, {}),
    "blocks": ("percentile", _ZONAL, {"block_hours": 4}, {}),
    "weight": ("covariance", _ZONAL, {"shortage_weight": 3}, {}),
    "trained levels and cap": ("polytope", _ZONAL, {"tau_up": 0.97, "max_uncovered_mw": 0.1}, {}),
    "network": ("moment_polytope", ("network", _HOURLY), {}, {}),
    "requirement on service": ("moment_polytope", ("requirement", _HOURLY), {}, _SERVICE),
    "deliverable": ("moment_polytope", ("deliverable", _HOURLY), {}, _ADEQUACY),
    "deliverable on service": ("moment_polytope", ("deliverable", _HOURLY), {}, _SERVICE),
    "horizon": ("moment_polytope", ("zonal", _DAYS), {}, {}),
}
COLUMNS = """cost energy_cost reserve_cost shortage_cost commitment_cost uncertainty_cost reserve_mw
    shortfall_mw radius coverage adequacy delivered_adequacy uncovered_mw adequacy_up adequacy_down
    peak_adequacy mean_exceedance_mw max_exceedance_mw longest_miss_hours test_rows service
    unserved_mw realised_cost above_foresight weighted_adequacy"""


def calibrated(method, dispatch, rules, settings, burst=False):
    stage, data = {"steps": 2, "patience": None}, history(burst)
    method = rl.Method.named(method, static=stage, contextual=stage)
    made = program(dispatch[0], **dispatch[1])
    model = rl.fit(data.between(None, CALIBRATE), made, method, **rules)
    return model.calibrate(data.between(None, TEST), start=CALIBRATE, **settings), made


def fitted(name):
    """The last day's schedule, and the results of the last four."""
    model, made = calibrated(*FITS[name])
    found = numbers(model.predict(history(), start=LAST_DAY)[:16])
    summary = rl.evaluate(model, made, history(), start=TIMES[-96]).summary()
    return found | {
        key: np.array([summary[key]], float) for key in COLUMNS.split() if key in summary
    }


# Saved models, likewise. At these levels, a burst leaves the online ones a deferred balance.

_SHORT = {"calibration": rl.Calibrator("online", memory_days=0.5)}
_LOW, _BOTH = {"tau": 0.8}, _SERVICE | _SHORT
SAVED = {
    "deliverable_service": ("polytope", ("deliverable", _HOURLY), _LOW, _BOTH),
    "deliverable_service_days": ("moment_polytope", ("deliverable", _DAYS), _LOW, _BOTH),
    "deliverable_fixed_blocks": ("percentile", ("deliverable", {}), {"block_hours": 4}, {}),
    "zonal_service_cap": ("moment_polytope", _ZONAL, _LOW | {"max_uncovered_mw": 3.0}, _BOTH),
    "online_deferred": ("covariance", _ZONAL, _LOW | {"gate": "10:00"}, _ADEQUACY | _SHORT),
    "online_deferred_rules": (
        "moment_polytope",
        _ZONAL,
        {"tau_up": 0.82, "max_uncovered_mw": 4.0, "trips": TRIPS, "floor_down_mw": 9},
        _SHORT,
    ),
}


def used(name):
    """What a saved model gives after eleven more days, and when it is calibrated again."""
    model, data = rl.load_model(HERE / f"{name}.safetensors"), history(burst=True)
    found = numbers(model.predict(data, start=LAST_DAY))
    blocks = model.predict(data, start=LAST_DAY, block_hours=12, floor_up_mw=15)
    found |= {f"blocks {key}": each for key, each in numbers(blocks).items()}
    again = model.calibrate(data, start=TEST, calibration="split", tau=0.9)
    found["radius at 0.9"] = np.array([again.calibration.radius])
    if not name.startswith("deliverable"):
        curve = model.demand_curve(data, 5000, [0.5, 0.9, 0.99], start=TIMES[-2])
        found |= {f"curve {key}": each for key, each in numbers(curve).items()}
    return found


# Names.

_EXPERIMENTS = "baselines coupled decoupled elia rivals rts_gmlc_days tau_sweep"
COMMANDS = [
    *("train", "compare", "backtest", "predict", "calibrate"),
    "compare data=paper system=paper dispatch=network calibration=block",
    "compare system=file dispatch=requirement",
    *(f"compare experiment={name}" for name in _EXPERIMENTS.split()),
    *(f"method={name}" for name in (*_METHODS.split(), "oracle")),
]


def config(command):
    """Every key and its default, from ``--cfg job``; or a method's alone, which is quicker."""
    if command.startswith("method="):
        return dict(_flat(asdict(rl.Method.named(command.removeprefix("method=")))))
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*command.split(), "out=out", "--cfg", "job"]) == 0
    return dict(_flat(yaml.safe_load(printed.getvalue())))


def _flat(values, prefix=""):
    for key, value in values.items():
        if isinstance(value, dict) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


_METHODS_OF = {
    "Calibrator": "radius start follow carry_over corrections settings",
    "DispatchLayer": "forward variables solve clear",
    "Ellipsoid": "score support margins",
    "History": "between select resample without_totals from_imbalance extended",
    "Method": "named",
    "Polytope": "score support margins",
    "ProfiledCost": "forward",
    "ReserveModel": "calibrate predict demand_curve shape save",
    "SetFamily": "start forward",
    "UncertaintySet": "score support margins",
}


def public_names():
    made_by_us = ("Calibrator", "ReserveModel", "Solution")  # or by a metaclass
    errors = ("Error", "Warning")
    names = [name for name in rl.__all__ if name not in made_by_us and not name.endswith(errors)]
    return names + [f"{cls}.{name}" for cls, own in _METHODS_OF.items() for name in own.split()]


def signature(name):
    """Each parameter's kind, and its default if that is a plain value."""
    thing, found = rl, {}
    for part in name.split("."):
        thing = getattr(thing, part)
    for key, each in inspect.signature(thing).parameters.items():
        plain = isinstance(each.default, bool | int | float | str | None)
        default = "required" if each.default is each.empty else "optional"
        found[key] = f"{each.kind.name} {repr(each.default) if plain else default}"
    return found
