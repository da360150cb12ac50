import numpy as np
import pytest

from reserve_learning import DispatchLayer, megawatts_system, zonal_program
from reserve_learning.errors import InputError, ReserveWarning

SERIES = ["North Load", "South Load", "Wind Onshore"]
ZONES = {"n": ["north_load", "WIND  onshore"], "s": "South Load"}


@pytest.mark.parametrize("hourly", [False, True])
@pytest.mark.parametrize("size", [0.0, 1e-3, 1.0, 1e9])
def test_the_cost_is_the_total_margin(size, hourly):
    system = megawatts_system(SERIES, generation=["windonshore"], zones=ZONES)
    layer = DispatchLayer(zonal_program(system, hourly=hourly))
    solution = layer.solve(size * np.array([1, 2, 3, 4]), [70.0, 30.0, -1.0] if hourly else None)
    assert solution.cost == pytest.approx(10 * size)
    assert solution.shortfall_mw == 0
    assert system.exposure.to_numpy().tolist() == [[1, 0, -1], [0, 1, 0]]


def test_one_zone_by_default_and_a_note_on_the_signs():
    system = megawatts_system(SERIES, generation="Wind Onshore")
    assert list(system.zones.index) == ["system"]
    assert system.notes[-1].endswith("'South Load'. As generation: 'Wind Onshore'.")


@pytest.mark.parametrize("name", ["Wind Onshore", "solar_1", "RooftopPV", "Photovoltaik"])
def test_renewables_that_count_as_load_draw_a_warning(name):
    with pytest.warns(ReserveWarning, match=name):
        megawatts_system(["Windsor", name])


def test_place_names_draw_no_warning():
    assert (megawatts_system(["Windsor", "Swindon"]).exposure == 1).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generation": ["Wind Offshore"]}, "Did you mean 'Wind Onshore'"),
        ({"zones": {**ZONES, "e": ["East"]}}, "Zone 'e': Unknown series 'East'"),
        ({"zones": {"n": ZONES["n"]}}, "No zone lists the series 'South Load'"),
        ({"zones": {**ZONES, "e": ["south load"]}}, "in zone 's' and again in zone 'e'"),
        ({"zones": {**ZONES, "e": []}}, "Zone 'e' has no series"),
        ({"generation": ["wnd*"]}, r"'wnd\*' matches no series. The nearest are 'Wind Onshore'"),
        ({"zones": {"n": ["n*", "w*"], "s": "*load"}}, "'North Load' is listed in zone 'n' and"),
        ({"zones": "zones.csv"}, "Give each zone's series"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises(InputError, match=message):
        megawatts_system(SERIES, **{"generation": ["Wind Onshore"]} | options)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("WIND*", ["Wind Onshore [MW]", "wind_2", "Windsor"]),
        ("wind_*", ["Wind Onshore [MW]", "wind_2"]),
        ("wind ?", ["wind_2"]),
        ("*onshore", ["Wind Onshore [MW]"]),
        ("windon*", ["Wind Onshore [MW]"]),
        ("*[mw]", ["Wind Onshore [MW]"]),
        ("pv*", ["PV*"]),
    ],
)
def test_generation_by_pattern(pattern, expected):
    series = ["Wind Onshore [MW]", "wind_2", "Windsor", "PV*", "pv_2"]
    signs = megawatts_system(series, generation=[pattern]).exposure.loc["system"]
    assert list(signs.index[signs < 0]) == expected


def test_a_full_name_in_one_zone_wins_over_a_pattern_in_another():
    zones = {"rest": ["*", "*load"], "s": ["south load"]}
    system = megawatts_system(SERIES, generation="wind*", zones=zones)
    assert system.exposure.to_numpy().tolist() == [[1, 0, -1], [0, 1, 0]]
