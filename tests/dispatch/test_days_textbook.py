"""Random days against a textbook model, which has one binary for a unit and big-M ramps."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from reserve_learning.errors import InfeasibleError

SHORTAGE, BIG = 300.0, 1000.0


class Model:
    """An expression is a vector of coefficients. The first variable is the constant one."""

    def __init__(self):
        self._unused, self.whole, self.rows = iter(np.eye(200)), np.zeros(200), []
        self.one, self.cost = next(self._unused), np.zeros(200)
        self._lower, self._upper = self.one.copy(), self.one.copy()

    def variable(self, most, price=0.0, whole=False):
        new = next(self._unused)
        self._upper[new.argmax()], self.whole[new.argmax()] = most, whole
        self.cost += price * new
        return new

    def at_most(self, left, right):
        self.rows.append(left - right)

    def equal(self, left, right):
        self.rows += [left - right, right - left]

    def minimum(self):
        """None if there is none."""
        return milp(
            self.cost,
            integrality=self.whole,
            bounds=(self._lower, self._upper),
            constraints=LinearConstraint(np.array(self.rows), ub=0),
            options={"mip_rel_gap": 0, "presolve": False},
        ).fun


def add_unit(model, unit, hours, length, past):
    """Return its output and reserves. ``past`` has its earlier on, output and up reserve."""
    one, switched = model.one, "start_cost" in unit
    states, offers = [tuple(value * one for value in state) for state in past], []
    for _ in range(length):
        on = model.variable(1, unit["no_load_cost"], whole=True) if switched else one
        output, up, down = (
            model.variable(BIG, unit[f"{each}_cost"])
            for each in ("energy", "reserve", "down_reserve")
        )
        model.at_most(output + up, unit["p_max_mw"] * on)
        model.at_most(unit["p_min_mw"] * on, output - down)
        states.append((on, output, up))
        offers.append((output, up, down))
    ramp = min(unit["ramp_mw_per_h"] * hours, BIG)
    if not past:
        for held in offers[0][1:]:
            model.at_most(held, ramp * one)
    edge = max(ramp, unit["p_min_mw"]) * one
    for t, ((was_on, before, held), (on, output, up)) in enumerate(pairwise(states), 1):
        if t >= len(past):
            unless_both_on = ramp * one + BIG * (2 * one - on - was_on)
            model.at_most(output + up - before, unless_both_on)
            model.at_most(before - output + offers[t - len(past)][2], unless_both_on)
            model.at_most(output + up, edge + BIG * was_on)
            model.at_most(before + held, edge + BIG * on)
            model.at_most(on - was_on, model.variable(1, unit.get("start_cost", 0) / hours))
        for later in range(t, len(states)):
            if (later - t) * hours < unit.get("min_up_h", 0):
                model.at_most(on - was_on, states[later][0])
            if (later - t) * hours < unit.get("min_down_h", 0):
                model.at_most(was_on - on, one - states[later][0])
    return offers


def add_battery(model, battery, hours, length, began):
    power, size = battery["power_mw"], battery["energy_mwh"]
    each_way, lasting, one = battery["efficiency"] ** 0.5, battery["reserve_hours"], model.one
    energy = first = model.variable(size) if began is None else began * one
    offers = []
    for _ in range(length):
        charge, discharge = model.variable(power), model.variable(power)
        up, down = (model.variable(BIG, battery["reserve_cost"]) for _ in range(2))
        energy = energy + hours * (each_way * charge - discharge / each_way)
        model.at_most(charge + discharge, power * one)
        model.at_most(discharge - charge + up, power * one)
        model.at_most(charge - discharge + down, power * one)
        model.at_most(lasting * up / each_way, energy)
        model.at_most(energy + lasting * down * each_way, size * one)
        offers.append((discharge - charge, up, down))
    model.equal(energy, first)
    return offers


def textbook_cost(units, battery, hours, load, margins, earlier):
    """The mean cost of a block that follows the solutions ``earlier``."""
    model, length = Model(), len(load)
    began = earlier[-1].stored_mwh.battery.iloc[-1] if earlier else None
    offers = [add_battery(model, battery, hours, length, began)]
    for name, unit in units.items():
        past = [
            state
            for block in earlier
            for state in zip(
                block.commitment[name], block.dispatch[name], block.reserves[name], strict=True
            )
        ]
        offers.append(add_unit(model, unit, hours, length, past))
    for (output, *reserves), need, asked in zip(np.sum(offers, 0), load, margins, strict=True):
        model.equal(output, need * model.one)
        for held, margin in zip(reserves, asked, strict=True):
            model.at_most(margin * model.one, held + model.variable(BIG, SHORTAGE))
    least = model.minimum()
    return None if least is None else least / length


def random_fleet(rng, hours):
    def unit(**columns):
        return {
            "p_min_mw": rng.uniform(5, 35),
            "p_max_mw": rng.uniform(45, 90),
            "energy_cost": rng.uniform(10, 40),
            "reserve_cost": rng.uniform(0, 5),
            "down_reserve_cost": rng.uniform(0, 5),
            "ramp_mw_per_h": rng.choice([8, 25, 50, np.inf]) / hours,
        } | columns

    units = {
        name: unit(
            start_cost=rng.choice([0, 100, 800]) * hours,
            no_load_cost=rng.uniform(0, 400),
            min_up_h=rng.choice([0, 1.5, 3, 5]) * hours,
            min_down_h=rng.choice([0, 2, 2.5, 5]) * hours,
        )
        for name in "abc"
    }
    units["always"] = unit(p_min_mw=5, p_max_mw=40)
    units["dear"] = unit(p_min_mw=0, p_max_mw=150, energy_cost=90, ramp_mw_per_h=np.inf)
    battery = {
        "power_mw": rng.uniform(5, 25),
        "energy_mwh": rng.uniform(5, 40),
        "efficiency": rng.uniform(0.6, 1),
        "reserve_cost": rng.uniform(0, 2),
        "reserve_hours": rng.choice([0, 0.5, 2]),
    }
    return units, battery


@pytest.mark.parametrize("seed", range(8))
def test_blocks_in_turn_cost_what_the_textbook_model_does(one_zone, seed):
    rng = np.random.default_rng(seed)
    hours, length = (1.0, 0.25)[seed % 2], (2, 3, 5)[seed % 3]
    units, battery = random_fleet(rng, hours)
    keywords = {"horizon": length, "step": f"{hours}h", "shortage_cost": SHORTAGE, "mip_gap": 0}
    whole, relaxed = (
        one_zone(units, battery, commitment=kind, **keywords) for kind in ("integer", "relaxed")
    )
    earlier = []
    for _ in range(3):
        load, margins = rng.uniform(60, 190, length), rng.uniform(0, 40, (length, 2))
        given = {"margins": margins, "conditions": load[:, None]}
        given["start"] = earlier[-1] if earlier else None
        if (expected := textbook_cost(units, battery, hours, load, margins, earlier)) is None:
            with pytest.raises(InfeasibleError):
                whole.solve(**given)
            return
        earlier.append(whole.solve(**given))
        assert earlier[-1].cost == pytest.approx(expected, rel=1e-5)
        assert relaxed.solve(**given).cost <= expected * (1 + 1e-5)
