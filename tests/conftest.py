import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.grid.network import Network

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return REAL_DATA


@pytest.fixture(scope="session")
def small_system():
    """Two zones with a transfer limit and down reserve, on a ring of three buses."""
    generators = pd.DataFrame(
        {
            "zone": ["north", "north", "south", "south"],
            "bus": ["a", "a", "b", "c"],
            "p_min_mw": 0.0,
            "p_max_mw": [500.0, 400, 500, 600],
            "energy_cost": [20.0, 31, 26, 45],
            "reserve_cost": [6.0, 2, 11, 8],
            "down_reserve_cost": [1.0, 3, np.nan, np.nan],
        },
        index=["coal", "hydro", "gas", "peaker"],
    )
    zones = pd.DataFrame(
        {"load_mw": [400.0, 500], "transfer_limit_mw": [np.nan, 260]}, index=["north", "south"]
    )
    exposure = pd.DataFrame([[1, 0, -0.7], [0, 1, -0.3]], zones.index, ["city", "coast", "wind"])
    buses = pd.DataFrame(
        {"zone": ["north", "south", "south"], "load_mw": [400.0, 200, 300]}, index=list("abc")
    )
    lines = pd.DataFrame(
        {"from_bus": list("abc"), "to_bus": list("bca"), "susceptance_mw_per_rad": 1e3},
        index=["ab", "bc", "ca"],
    ).assign(rating_mw=[300.0, 300, 180])
    return rl.System(generators, zones, exposure, network=Network(buses, lines))


@pytest.fixture(scope="session")
def one_zone():
    """A layer over some units, each a dict of columns. Its one condition is the load."""

    def layer(units, storage=None, **keywords):
        usual = {"zone": "z", "p_min_mw": 0.0, "p_max_mw": 200.0, "reserve_cost": 0.0}
        system = rl.System(
            pd.DataFrame([usual | each for each in units.values()], index=list(units)),
            pd.DataFrame({"load_mw": [50.0]}, index=["z"]),
            pd.DataFrame({"load": [1.0]}, index=["z"]),
            storage=storage and pd.DataFrame([{"zone": "z", **storage}], index=["battery"]),
        )
        return rl.DispatchLayer(rl.zonal_program(system, hourly=True, **keywords))

    return layer


@pytest.fixture(scope="session")
def small_history():
    """Made-up data for ``small_system``: biased, and the wind's error grows with its forecast."""
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=4000, freq="h", tz="UTC"),
    )
    daily = np.sin(2 * np.pi * times.hour.to_numpy() / 24)
    forecast = pd.DataFrame(
        {"city": 400 + 50 * daily, "coast": 500 + 60 * daily, "wind": rng.uniform(0, 150, 4000)},
        times,
    )
    noise = rng.normal(size=(4000, 3))
    errors = np.column_stack(
        [
            4 + 8 * noise[:, 0],
            3 * noise[:, 0] + 6 * noise[:, 1],
            (1 + 0.25 * forecast["wind"]) * noise[:, 2],
        ]
    )
    return rl.History(forecast, forecast + errors, timezone="Europe/Berlin")


@pytest.fixture(scope="session")
def quick():
    """A built-in method that trains for only a few steps."""

    def method(name, steps=25, **changes):
        # Its short patience would let a test's steps depend on how the training happens to go.
        patient = {"patience": 1000, "confidence": None} if name == "contextual_polytope" else {}
        stage = {"steps": steps} | patient
        return rl.Method.named(name, static=stage, contextual=stage, **changes)

    return method


@pytest.fixture(scope="session")
def stepped():
    """Likewise, but it keeps its last state, so each stage has moved whatever the data."""

    def method(name, steps=2, **changes):
        stage = {"steps": steps, "patience": None}
        return rl.Method.named(name, static=stage, contextual=stage, **changes)

    return method


@pytest.fixture
def write(tmp_path):
    """Save indented text, or bytes, in a fresh folder."""

    def write(content, name="series.csv", encoding="utf-8"):
        if isinstance(content, str):
            content = textwrap.dedent(content).lstrip("\n").encode(encoding)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read text as a series file."""
    return lambda content, *args, **options: rl.read_series(write(content), *args, **options)


@pytest.fixture(scope="session")
def program(small_system):
    return rl.zonal_program(small_system)


@pytest.fixture(scope="session")
def cuts(small_history):
    """The times at which calibration and the test begin."""
    return small_history.forecast.index[[2400, 3200]]


@pytest.fixture(scope="session")
def parts(small_history, cuts):
    """The rows to fit, calibrate and test on."""
    return [small_history.between(*ends) for ends in ((None, cuts[0]), cuts, (cuts[1], None))]


@pytest.fixture(scope="session")
def contextual(parts, program, stepped):
    """A contextual polytope with recent errors, not yet calibrated."""
    return rl.fit(parts[0], program, stepped("contextual_polytope", 25))


@pytest.fixture(scope="session")
def changed():
    """A copy of a history with some actuals or forecasts replaced."""

    def change(history, rows, value, side="actual", column=slice(None)):
        frames = {"forecast": history.forecast.copy(), "actual": history.actual.copy()}
        frames[side].iloc[rows, column] = value
        return rl.History(**frames, timezone=history.timezone)

    return change


@pytest.fixture
def system():
    """Two zones in a mesh, with a double circuit, a phase shifter, and a spur to bus f."""
    buses = {"zone": ["west"] * 3 + ["east"] * 3, "load_mw": [0, 60, 90, 140, 80, 30]}
    lines = [
        ["ab", "a", "b", 900, 0, 150, 190],
        ["ac", "a", "c", 700, 0, 170, 200],
        ["bc", "b", "c", 500, 0, np.nan, np.nan],
        ["bd1", "b", "d", 400, 0, 45, 80],
        ["bd2", "b", "d", 400, 0, 45, 80],
        ["ce", "c", "e", 600, -2, 110, 125],
        ["de", "d", "e", 800, 0, 90, np.nan],
        ["ef", "e", "f", 300, 0, 70, 70],
    ]
    line_columns = ["name", "from_bus", "to_bus", "susceptance_mw_per_rad", "shift_deg"]
    units = {
        "bus": list("acdf"),
        "zone": ["west", "west", "east", "east"],
        "p_min_mw": [20, 0, 0, 0],
        "p_max_mw": [420, 200, 240, 80],
        "energy_cost": [10.0, 23.0, 41.0, 34.0],
        "reserve_cost": [2.0, 3.0, 5.0, 4.0],
        "down_reserve_cost": [1.0, np.nan, 1.5, np.nan],
    }
    zones = ["west", "east"]
    return rl.System(
        pd.DataFrame(units, index=["ga", "gc", "gd", "gf"]),
        pd.DataFrame({"load_mw": [150, 250]}, index=zones),
        pd.DataFrame({"load_w": [1, 0], "load_e": [0, 1], "wind": [-1, 0]}, index=zones),
        network=Network(
            pd.DataFrame(buses, index=list("abcdef")),
            pd.DataFrame(lines, columns=[*line_columns, "rating_mw", "emergency_rating_mw"]),
            sites=pd.DataFrame({"wind": [1.0]}, index=["b"]),
        ),
    )


@pytest.fixture
def ring():
    """Three equal lines. Line ac carries 2/3 of a's output and 1/3 of b's, and is full."""

    def ring(**offers):
        units = {"bus": list("abc"), "zone": "z", "p_min_mw": 0.0, "p_max_mw": 300.0}
        units |= {"energy_cost": [10.0, 40, 30], "reserve_cost": [1.0, 3, 5], **offers}
        lines = {"from_bus": list("aba"), "to_bus": list("bcc"), "susceptance_mw_per_rad": 1e3}
        return rl.System(
            pd.DataFrame(units, index=list("abc")),
            pd.DataFrame({"load_mw": [200]}, index=["z"]),
            pd.DataFrame({"load": [1]}, index=["z"]),
            network=Network(
                pd.DataFrame({"zone": "z", "load_mw": [0, 0, 200]}, index=list("abc")),
                pd.DataFrame(
                    lines | {"rating_mw": [np.nan, np.nan, 100]}, index=["ab", "bc", "ac"]
                ),
            ),
        )

    return ring
