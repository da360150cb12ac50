import numpy as np
import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.history.timing import Timing
from reserve_learning.settlement.day_replay import replay_of
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.trips import trips_table

VALUE = 1000.0
UNIT = {"zone": "z", "p_min_mw": 0.0, "p_max_mw": 100.0, "energy_cost": 10.0, "reserve_cost": 1.0}
BATTERY = {"zone": "z", "power_mw": 30.0, "energy_mwh": 20.0, "efficiency": 1.0, "reserve_cost": 0}


class Days:
    """One zone with one load, in blocks of ``horizon`` from midnight."""

    def __init__(self, units, horizon, storage=None, step="1h", trips=None):
        system = rl.System(
            pd.DataFrame.from_dict({name: UNIT | each for name, each in units.items()}, "index"),
            pd.DataFrame({"load_mw": [50.0]}, ["z"]),
            pd.DataFrame({"load": [1.0]}, ["z"]),
            storage=storage and pd.DataFrame([BATTERY | storage], ["battery"]),
        )
        self.step = pd.Timedelta(step)
        program = rl.zonal_program(system, hourly=True, horizon=horizon, commitment="integer")
        market = Market.of(program, Timing(self.step, "UTC", pd.Timedelta(0)))
        self.program, self.replay = market.program, replay_of(market, VALUE, trips_table(trips))

    def data(self, forecast, errors, without=()):
        times = pd.date_range(
            "2024", periods=len(forecast) + len(without), freq=self.step, tz="UTC"
        )
        columns = (np.array(each, float)[:, None] for each in (forecast, errors))
        return *columns, times.delete(without)

    def run(self, margins, forecast, errors, without=()):
        margins = np.array(margins, float)[:, None]
        self.outcome = self.replay.run(margins, *self.data(forecast, errors, without))
        return self.outcome.intervals

    def cleared(self, table):
        return getattr(rl.Solution(self.program, self.outcome.cleared), table)


def test_a_unit_that_is_off_stays_off_and_starts_are_paid_once():
    peaker = {"p_min_mw": 20.0, "energy_cost": 30.0, "start_cost": 300.0, "no_load_cost": 40.0}
    days = Days({"base": {}, "peaker": peaker | {"reserve_cost": 2.0}}, 3)
    found = days.run([5, 5, 5], [90, 130, 130], [30, 0, -5])
    assert list(found["unserved_mw"]) == pytest.approx([25, 0, 0])
    hours = [5 + 950 + 25 * VALUE, 10 + 340 + 1000 + 900, 10 + 40 + 1000 + 750]
    assert list(found["realised_cost"]) == pytest.approx(hours)
    # Knowing the first hour, the peaker would have been on from the free start.
    best = days.replay.foresight_cost(*days.data([90, 130, 130], [30, 0, -5]))
    assert list(best) == pytest.approx([40 + 1600, 40 + 1900, 40 + 1750])


def test_a_minimum_up_time_runs_into_the_next_block_but_not_across_a_gap():
    peaker = {"p_min_mw": 20.0, "energy_cost": 30.0, "no_load_cost": 1.0, "min_up_h": 4.0}
    days, load = Days({"base": {}, "peaker": peaker}, 2), [10, 130, 50, 50, 50, 50]
    days.run([0] * 6, load, [0] * 6)
    assert list(days.cleared("commitment")["peaker"]) == [0, 1, 1, 1, 1, 0]
    days.run([0] * 6, load, [0] * 6, without=[2, 3])
    assert list(days.cleared("commitment")["peaker"]) == [0, 1, 0, 0, 0, 0]


def test_an_infeasible_block_is_named_with_its_limit():
    days = Days({"slow": {"ramp_mw_per_h": 10.0}}, 2)
    said = (
        r"the 2 intervals from 2024-01-01 02:00 \(UTC\), from where the block before it ends, "
        r".*misses by 15 in.*power balance at z at 02:00.*'the ramp up of slow at 02:00' by 15"
    )
    with pytest.raises(rl.InfeasibleError, match=said):
        days.run([0] * 4, [50, 50, 75, 70], [0] * 4)


def test_the_first_of_several_blocks_that_fails_is_named():
    days = Days({"slow": {"ramp_mw_per_h": 10.0}}, 2)
    with pytest.raises(rl.InfeasibleError, match=r"2024-01-01 04:00 \(UTC\) fails.*by 20 in"):
        days.run([0] * 4, [50, 50, 50, 80], [0] * 4, without=[2, 3])


@pytest.mark.parametrize(("step", "ramp"), [("1h", 10.0), ("15min", 40.0)])
def test_real_time_ramps_from_what_was_really_made(step, ramp):
    days = Days({"slow": {"ramp_mw_per_h": ramp}}, 4, step=step)
    found = days.run([10] * 4, [50] * 4, [10, -8, 10, 0])
    # From 60 MW it comes down to 50, and holds that so as to reach its next award.
    assert list(found["surplus_mw"]) == pytest.approx([0, 8, 0, 0])
    assert list(found["unserved_mw"]) == [0] * 4
    # With no award it may follow the load down, but no faster than it can ramp.
    found = days.run([0] * 4, [50] * 4, [0, -25, 0, 0])
    assert list(found["surplus_mw"]) == pytest.approx([0, 15, 0, 0])


def test_a_battery_that_is_drained_cannot_deliver_its_next_award():
    days = Days({"base": {"reserve_max_mw": 0.0}}, 4, storage={"efficiency": 1.0})
    found = days.run([20] * 4, [50] * 4, [15, 15, 15, 0])
    assert list(found["unserved_mw"]) == pytest.approx([0, 10, 15, 0])


def test_a_battery_is_the_last_resort_and_is_refilled_at_its_efficiency():
    days = Days({"base": {"reserve_max_mw": 10.0}}, 4, {"efficiency": 0.64, "energy_mwh": 25.0})
    found = days.run([30] * 4, [50] * 4, [10, 14, 0, 0])
    assert list(found["unserved_mw"]) == [0] * 4
    # 4 MWh given take 5 from the store, and 6.25 to put back.
    assert list(found["realised_cost"]) == pytest.approx([610, 610, 572.5, 510])


def test_the_next_block_starts_from_the_energy_that_is_really_stored():
    days = Days({"base": {"reserve_max_mw": 0.0}}, 2, storage={"efficiency": 1.0})
    days.run([20] * 4, [50] * 4, [0, 12, 0, 0])
    assert list(days.cleared("dispatch")["battery"]) == pytest.approx([0, 0, -12, 0])
    assert list(days.cleared("stored_mwh")["battery"]) == pytest.approx([20] * 4)


def test_blocks_replayed_side_by_side_are_as_each_alone():
    units = {"slow": {"ramp_mw_per_h": 15.0}, "dear": {"energy_cost": 40.0, "reserve_cost": 3.0}}
    days, rng = Days(units, 4, {"efficiency": 0.8}), np.random.default_rng(0)
    margins, load, errors = rng.uniform(5, 25, 16), rng.uniform(60, 75, 16), rng.normal(0, 15, 16)
    together = days.run(margins, load, errors, without=[8, 9, 10, 11])
    alone = [days.run(margins[at], load[at], errors[at]) for at in (slice(8), slice(8, 16))]
    pd.testing.assert_frame_equal(together, pd.concat(alone).set_axis(together.index), atol=1e-5)
    assert 0 < together["service"].mean() < 1


def test_a_block_that_would_strand_the_next_is_committed_again():
    ccgt = {"p_min_mw": 20.0, "energy_cost": 30.0, "min_down_h": 4.0}
    days, load = Days({"base": {}, "ccgt": ccgt}, 4), [50, 130, 50, 50] * 3
    with pytest.warns(rl.ReserveWarning, match="committed again"):
        found = days.run([0] * 12, load, [0] * 12)
    assert list(days.cleared("commitment")["ccgt"]) == [0] + [1] * 9 + [0, 0]
    assert list(found["realised_cost"]) == pytest.approx(
        [500] + [1900, 900, 900, 900] * 2 + [1900, 500, 500]
    )
    best = days.replay.foresight_cost(*days.data(load, [0] * 12))
    assert list(best) == pytest.approx([500, 1900, 500, 500] * 3)


@pytest.mark.parametrize("step", ["1h", "15min"])
def test_energy_that_storage_lacks_at_the_end_is_paid_for(step):
    days = Days({"base": {"reserve_max_mw": 0.0}}, 2, {"efficiency": 0.64}, step)
    costs = [days.run([10] * 2, [50] * 2, [0, error])["realised_cost"].sum() for error in (0, 8)]
    assert costs[1] - costs[0] == pytest.approx(8 / 0.64 * 10, rel=2e-4)  # prices break ties


@pytest.mark.parametrize("horizon", [2, 4])
def test_a_unit_keeps_the_next_blocks_award_in_reach(horizon):
    days = Days({"slow": {"ramp_mw_per_h": 35.0}}, horizon)
    found = days.run([15] * 4, [50, 50, 70, 70], [0, -20, 0, 0])
    assert list(found["unserved_mw"]) == [0] * 4


def test_a_trip_lasts_for_its_interval():
    """The battery replaces the lost MW. Had it been drained by them, the second hour would fail."""
    trips = {"name": ["base"], "mw": [15.0], "probability": [0.5]}
    days = Days({"base": {"reserve_max_mw": 0.0}}, 3, {"efficiency": 1.0}, trips=trips)
    found = days.run([20] * 3, [50] * 3, [0, 0, 9])
    assert list(found["unserved_mw"]) == pytest.approx([0, 0, 0.5 * 4])
    assert list(found["service"]) == [1, 1, 0.5]
