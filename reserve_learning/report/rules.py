"""An operator's rules in words."""

from collections.abc import Iterable

import pandas as pd

from reserve_learning.history.features import local_times
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.rules import Rules
from reserve_learning.names import counted
from reserve_learning.report.blocks import amount, level
from reserve_learning.study.results import Findings


def levels_in_words(rules: Rules, ways: Iterable[str]) -> str:
    """``95%``, or ``99% up and 90% down`` for those of the directions that are hedged."""
    levels = {"up": rules.tau_up, "down": rules.tau_down}
    said = [f"{level(round(tau, 6))} {way}" for way in ways if (tau := levels.get(way))]
    return " and ".join(said) or level(rules.tau_up or rules.tau)


def rules_in_words(model: ReserveModel) -> str:
    """The rules besides the levels, or nothing if there are none."""
    rules, timing, said = model.calibrated().rules, model.preprocessor.timing, []
    if rules.max_uncovered_mw is not None:
        said.append(f"At most {rules.max_uncovered_mw:,g} MW may be uncovered on average.")
    if rules.trips is not None and len(rules.trips):
        said.append(
            f"Adequacy and uncovered MW count {counted(len(rules.trips), 'possible trip')} of up "
            f"to {rules.trips['mw'].abs().max():,g} MW, by their chances."
        )
    if rules.block_hours is not None:
        hours = counted(rules.block_hours, "hour")
        said.append(
            f"Requirements are constant in blocks of {hours} from midnight, {timing.timezone}."
        )
    if rules.gate is not None:
        when = f"at {rules.gate} on the day before, {timing.timezone}"
        said.append(
            f"Reserves are set {when if rules.gate.lead is None else f'{rules.gate} ahead'}."
        )
    if (floor := float(model.directions.floor.max())) > 0:
        said.append(f"Floors of up to {amount(floor)} MW apply.")
    return " ".join(said)


def days_in_words(study: Findings) -> str:
    """Which days were tested, if not all, and how blocks were dispatched, if there were any."""
    said = []
    if study.test_days is not None:
        times = study.main[study.reference].intervals.index
        days = local_times(times, study.history.timezone).normalize().nunique()
        said.append(f"The test is of {counted(days, 'day')}, spread over the period.")
    if (calendar := study.calendar) is not None:
        hours = calendar.horizon * calendar.step / pd.Timedelta(hours=1)
        how = "with any commitment relaxed, so that a unit may be partly on."
        if "mip_gap" in study.results:
            how = (
                f"with integer commitment, to a gap of {study.results['mip_gap'].mean():.2%} of "
                f"the cost on average and {study.results['max_mip_gap'].max():.2%} at worst. "
                "Smaller differences in cost may be the solver's."
            )
        said.append(
            f"Blocks of {hours:g} hour{'s' * (hours != 1)} from midnight, {calendar.timezone}, "
            f"were dispatched {how}"
        )
    return " ".join(said)


def sampled_in_words(study: Findings, otherwise: str) -> str:
    """Which of the frontier's points are estimates; with no horizon, ``otherwise`` says."""
    if study.calendar is None:
        return otherwise
    return (
        "The methods' amounts are estimated from a sample of the blocks, with any commitment "
        "relaxed, so they differ from the tables of results."
    )
