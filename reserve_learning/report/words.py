"""Numbers, levels and an operator's rules, as the reader is told them."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from reserve_learning.history.features import local_times
from reserve_learning.model.model import ReserveModel
from reserve_learning.model.rules import Rules
from reserve_learning.names import counted
from reserve_learning.study.results import Findings

BLANK = "\N{EN DASH}"


def amounts(values: Iterable[float], sign: str = "", least: int = 0) -> list[str]:
    """Numbers with shared decimals: ``least``, or enough for three digits of the largest."""
    numbers = np.fromiter(values, dtype=float)
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0)
    needed = 0 if largest < 1e-6 else 2 - math.floor(math.log10(largest))
    decimals = min(6, max(least, needed))
    return [
        f"{number:{sign if number else ''}z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")
        if math.isfinite(number)
        else BLANK
        for number in numbers
    ]


def amount(value: float) -> str:
    """One number, to at least three digits."""
    return amounts([value])[0]


def percent(share: float) -> str:
    """A share, with the decimals that keep it from passing for all or for none."""
    if not math.isfinite(share):
        return BLANK
    if share in (0, 1):
        return f"{share:.0%}"
    decimals = 2 if 0.99 <= share < 1 else 1
    while decimals < 6 and round(100 * share, decimals) in (0, 100):
        decimals += 1
    return f"{share:z.{decimals}%}".replace("-", "\N{MINUS SIGN}")


def level(tau: float) -> str:
    """A target, as it was set: ``97.5%``."""
    return f"{100 * tau:.8g}%"


def zone_name(zone: str) -> str:
    """``zone north``, but ``zone_3`` as it is, and ``the system``."""
    if zone == "system":
        return "the system"
    return zone if zone.lower().startswith("zone") else f"zone {zone}"


def only(count: int, total: int, which: str, file: str) -> str:
    """What to add to a caption if a table has room for ``count`` rows, and there are more."""
    return f" These are the {which} {count} of {total:,}; {file} has all." * (total > count)


def levels_in_words(rules: Rules, ways: Iterable[str]) -> str:
    """``95%``, or ``99% up and 90% down`` for those of the directions that are hedged."""
    levels = {"up": rules.tau_up, "down": rules.tau_down}
    said = [f"{level(round(tau, 6))} {way}" for way in ways if (tau := levels.get(way))]
    return " and ".join(said) or level(rules.tau_up or rules.tau)


def rules_in_words(model: ReserveModel) -> str:
    """The rules besides the levels, or nothing if there are none."""
    rules, timing, said = model.calibrated().rules, model.preprocessor.timing, []
    if rules.max_uncovered_mw is not None:
        what = "unserved" if model.buyer and model.calibrated().on == "service" else "uncovered"
        said.append(f"At most {rules.max_uncovered_mw:,g} MW may be {what} on average.")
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
    floors = [rules.settings()[key] or 0.0 for key in ("floor_up_mw", "floor_down_mw")]
    sizes = [mw for each in floors for mw in (each.values() if isinstance(each, dict) else [each])]
    if (floor := max(float(model.directions.floor.max()), *sizes)) > 0:
        said.append(f"Floors of up to {amount(floor)} MW apply.")
    return " ".join(said)


def study_in_words(study: Findings) -> str:
    """Any ties, which days were tested if not all, and how any blocks were dispatched."""
    said = []
    if sharing := next(filter(None, (each.sharing for each in study.main.values())), None):
        how = "after the best flows" if sharing.free else "those of the replay"
        said.append(
            f"Zones share reserve over {counted(len(sharing.ties.names), 'tie')}, so adequacy and "
            f"uncovered MW are {how}. Sharing makes misses larger: compare the uncovered MW."
        )
        if alone := [name for name, each in study.main.items() if each.sharing is None]:
            said.append(f"Judged with each zone alone: {', '.join(alone)}.")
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
