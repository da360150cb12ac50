"""Series that only add up others."""

import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.reading.totals import Total, find_totals

TIMES = pd.date_range("2024-01-01", periods=240, freq="h", tz="UTC", name="time")
SHAPE = 1 + 0.2 * np.sin(np.arange(240) / 24 * 2 * np.pi)


def zones(seed=0, sizes=(300, 900, 1200, 5000), noise=0.03):
    scatter = np.random.default_rng(seed).normal(0, noise, (240, len(sizes)))
    names = [chr(ord("a") + i) for i in range(len(sizes))]
    return pd.DataFrame((SHAPE[:, None] + scatter) * sizes, TIMES, names)


@pytest.mark.parametrize("seed", range(3))
def test_rounded_totals_and_subtotals_are_found_among_gaps_and_glitches(seed):
    frame = zones(seed).eval("east = a + b\nwest = c + d\nISO = east + west").round()
    frame["wind"] = np.random.default_rng(seed).uniform(0, 900, 240)
    frame.iloc[5, 0], frame.iloc[9, 1] = np.nan, 1e8
    assert find_totals(frame) == {
        "east": Total(["a", "b"], []),
        "west": Total(["c", "d"], []),
        "ISO": Total(["a", "b", "c", "d"], []),
    }


def test_sizes_that_happen_to_add_up_are_no_total():
    for noise in (0, 0.0005, 0.03):
        assert find_totals(zones(noise=noise)) == {}


def test_a_total_may_be_smaller_than_its_parts():
    frame = zones() - zones(1)
    frame["b"] -= 0.9 * frame["d"]
    assert find_totals(frame.eval("x = b + d")) == {"x": Total(["b", "d"], [])}


def test_a_total_is_found_in_fewer_rows_than_series():
    frame = zones(sizes=range(100, 2100, 100)).head(6)
    assert list(find_totals(frame.assign(RTO=frame.sum(axis=1)))) == ["RTO"]


def test_a_named_total_may_include_losses():
    frame = zones(sizes=(300, 900))
    assert list(find_totals(frame.eval("SystemTotal = 1.02 * (a + b)"))) == ["SystemTotal"]
    assert find_totals(frame.eval("other = 1.02 * (a + b)")) == {}


def test_a_net_load_gives_way_to_its_parts():
    frame = zones().eval("net_load = d - a - b")
    assert find_totals(frame) == {"net_load": Total(["d"], ["a", "b"])}


@pytest.fixture
def paths(write):
    sides = (zones(seed, (300, 900)).eval("ISO = a + b").round(1) for seed in (0, 1))
    return [
        write(side.to_csv(), name) for side, name in zip(sides, ("f.csv", "a.csv"), strict=True)
    ]


def test_a_history_counts_a_total_once_but_can_still_give_it(paths):
    for history in (
        rl.read_history(*paths),
        rl.read_history(imbalance=paths[1]),
        rl.History(*map(rl.read_series, paths)),
    ):
        assert history.series == ("a", "b")
        assert any("Left out 'ISO', which is the sum of 'a' and 'b'" in n for n in history.notes)
        errors = history.between("2024-01-02").resample("2h").select(["ISO", "a", "b"]).errors
        assert errors.shape == (108, 3)
        np.testing.assert_allclose(errors["ISO"], errors["a"] + errors["b"], atol=0.31)


def test_a_pick_wins(paths):
    assert rl.read_history(*paths, columns=["ISO"]).series == ("ISO",)
    history = rl.read_history(*paths, columns=["a", "b", "ISO"])
    assert history.series == ("a", "b", "ISO")
    assert any("count twice" in note for note in history.notes)


def test_a_total_on_one_side_is_no_obstacle(paths):
    paths[1].write_text(paths[1].read_text().replace("ISO", "TOTAL"))
    assert rl.read_history(*paths).series == ("a", "b")


def test_forecasts_that_add_up_need_errors_that_do():
    forecast = zones(sizes=(300, 900)).eval("c = a + b")
    actual = forecast + np.random.default_rng(0).normal(0, 20, (240, 3))
    assert rl.History(forecast, actual).without_totals().series == ("a", "b", "c")
    assert rl.History(forecast, actual.eval("c = a + b + 30")).without_totals().series == ("a", "b")


@pytest.mark.parametrize(("scale", "digits"), [(1, -1), (0.01, 1)])
def test_a_total_is_found_however_it_is_rounded(scale, digits):
    frame = (scale * zones(sizes=(200, 300, 450))).eval("ISO = a + b + c").round(digits)
    assert list(find_totals(frame)) == ["ISO"]


def test_a_region_of_one_zone_is_a_subtotal():
    frame = zones(sizes=(300, 900, 2000)).eval("west = a + b\nsouth = c\nRTO = a + b + c").round()
    assert set(find_totals(frame)) == {"west", "south", "RTO"}
    assert find_totals(frame.eval("Total = a")[["Total", "a"]]) == {"Total": Total(["a"], [])}
    twins = zones(sizes=(300, 900)).eval("twin = a")
    assert find_totals(twins) == {}
    assert list(find_totals(twins.eval("ISO = a + b + twin"))) == ["ISO"]


def test_fixed_shares_give_way_only_to_their_whole():
    frame = zones(sizes=(3000,)).eval("x = 0.2 * a\ny = 0.3 * a\nz = 0.5 * a").round(2)
    assert find_totals(frame) == {"a": Total(["x", "y", "z"], [])}


def test_a_load_stays_beside_what_wind_and_sun_leave_of_it():
    frame = zones(sizes=(300, 900, 5000)).set_axis(["solar", "wind", "load"], axis=1)
    found = find_totals(frame.eval("thermal = load - wind - solar"))
    assert found == {"thermal": Total(["load"], ["solar", "wind"])}
