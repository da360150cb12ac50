"""A study's answer in words, for the page and for the terminal."""

import pandas as pd

from reserve_learning.names import counted
from reserve_learning.report.ranking import Ranking, shortfall, span, way_of
from reserve_learning.report.words import amount, amounts, percent
from reserve_learning.study.scorecard import INCUMBENT, Evaluation
from reserve_learning.training.method import RECOMMENDED

_FEW_DAYS = 30  # with fewer blocks than this, a bootstrap's interval tends to be too narrow
_FEW_MISSES = 20
_PARTIAL = "Where your schedule gives no margin, it is replayed with no reserve."


def verdict(ranking: Ranking) -> tuple[str, list[str]]:
    """The headline, and the paragraphs that support it."""
    headline, said = choice(ranking), (_by_replay if ranking.by_replay else _by_margins)(ranking)
    if ranking.study.incumbent is not None:
        said[0] = f"{headline} {said[0]}"
        headline, support = against_incumbent(ranking)
        said.insert(0, support)
    said += _deferred(ranking)
    days = len(ranking.shown.intervals) * ranking.study.history.step / pd.Timedelta(days=1)
    if days < _FEW_DAYS:
        said.append(
            f"The test period holds only {counted(max(1, round(days)), 'day')} of data, so all "
            "confidence intervals here are rough, and probably too narrow."
        )
    return headline, said


def _deferred(ranking: Ranking) -> list[str]:
    owed = dict(ranking.study.deferred.get(ranking.featured, {}))
    sizes = {"MWh beyond the cap": owed.pop("cap", 0), "hours of misses": sum(owed.values())}
    if not (said := [f"{size:,.0f} {unit}" for unit, size in sizes.items() if size > 0.5]):
        return []
    return [
        f"At the end of the test, the online calibrator of {ranking.featured} had deferred "
        f"{' and '.join(said)}. They came in bursts, and it makes up for them over the following "
        "months with a slightly larger radius."
    ]


def _by_margins(ranking: Ranking) -> list[str]:
    said = [_figures(ranking)]
    if ranking.passing and ranking.featured != ranking.study.reference:
        said.append(_against_reference(ranking))
    return [*said, *filter(None, [runner_up(ranking), _outright(ranking)])]


def _by_replay(ranking: Ranking) -> list[str]:
    name = ranking.featured
    row = ranking.main.loc[name]
    sure = f" (95% confidence interval: {span(row, 'service')})" * bool(row["service"] < 1)
    said = [
        f"{name} holds {amount(row['reserve_mw'])} MW of reserve on average, and served all load "
        f"in {percent(row['service'])} of the test intervals{sure}. Its realised cost includes "
        f"{amount(row['lost_load_cost'])} $/h of lost load, and is "
        f"{amount(row['above_foresight'])} $/h above perfect foresight."
    ]
    if (other := _next_best(ranking)) is not None:
        theirs = ranking.main.loc[other]
        said.append(
            f"{other} holds {amount(theirs['reserve_mw'])} MW and served "
            f"{percent(theirs['service'])}. {_realised(ranking, other, name)}"
        )
    return said


def replay_cautions(ranking: Ranking) -> str:
    """What a table of the replay might be misread for, if anything."""
    each, incumbent = ranking.shown, ranking.study.incumbent
    said = ["The replay counts the trips by their chances."] * bool(each.judge.trips)
    if each.model.buyer and not ranking.on_service:
        theirs = ", and the incumbent's of the zones'" * (incumbent is not None)
        said.append(f"A method's adequacy is of the series' margins{theirs}: judge by service.")
    if incumbent is not None and incumbent.margins.isna().any(axis=None):
        said.append(_PARTIAL)
    return " ".join(said)


def choice(ranking: Ranking) -> str:
    """One sentence on which method to use."""
    name, target = ranking.featured, ranking.target()
    row, alone = ranking.main.loc[name], len(ranking.main) == 1
    goal = f"the target of {target}" if " " in target else f"the {target} target"
    goal += " for service" * ranking.on_service
    if "max_uncovered_mw" in row:
        what = ranking.shown.capped.removesuffix("_mw")
        goal += f" and the cap of {row['max_uncovered_mw']:,g} MW {what}"
    if not ranking.passing:
        subject = f"{name} does not meet" if alone else "No method meets"
        return f"{subject} {goal}{' without shortfall' * (not (row['below'] or row['over']))}."
    near = ", within sampling error" * bool(row["near"])
    if alone:
        return f"{name} meets {goal}{near}."
    if len(ranking.passing) == 1:
        return f"{name} is the only method that meets {goal}{near}."
    if name == ranking.passing[0] and ranking.money:
        return f"{name} is the cheapest method that meets {goal}{near}."
    if name == ranking.passing[0]:
        return f"{name} needs the least reserve of the methods that meet {goal}{near}."
    if name in ranking.simple:
        return f"{name} meets {goal}{near}, and no other method is clearly better."
    how = "by realised cost" if ranking.by_replay else "at equal adequacy"
    return f"{name} meets {goal}{near}, and is the best method {how}."


def against_incumbent(ranking: Ranking) -> tuple[str, str]:
    """What the featured method needs at the incumbent's adequacy, and how to read that.

    In a study that is judged by its replay, both are compared as they stand.
    """
    name, incumbent = ranking.featured, ranking.study.judged[INCUMBENT]
    row, theirs = ranking.main.loc[name], ranking.judged.loc[INCUMBENT]
    held, achieved = amount(theirs["reserve_mw"]), _shares(theirs, incumbent)
    if ranking.by_replay:
        return (
            f"{name} served all load in {percent(row['service'])} of the intervals with "
            f"{amount(row['reserve_mw'])} MW, against {percent(theirs['service'])} with your "
            f"{held} MW.",
            _realised(ranking, name, INCUMBENT)
            + f" {_PARTIAL}" * bool(incumbent.margins.isna().any(axis=None)),
        )
    part = " Both figures count only the margins that you gave." * (
        not incumbent.judge.judged.all()
    )
    if pd.isna(row["needed_mw"]):
        return (
            f"Your schedule of {held} MW achieved an adequacy of {achieved}, which {name} does "
            "not reach at any radius.",
            "Some errors came where its margins do not grow with the radius.",
        )
    needed, ours = amount(row["needed_mw"]), ""
    if name != RECOMMENDED and pd.notna(other := ranking.main["needed_mw"].get(RECOMMENDED)):
        ours = f" {RECOMMENDED} would have needed {amount(other)} MW."
    if incumbent.fewest_misses < 1:
        ways = [way_of(c) for c in incumbent.levels if (1 - incumbent.intervals[c]).sum() < 1]
        which = f" {ways[0]}wards" * (len(ways) < len(incumbent.levels))
        never = "would hardly ever miss" if incumbent.judge.trips else "never missed"
        return (
            f"Your schedule of {held} MW {never}{which} in the test, so the test cannot tell how "
            f"reliable it is; to do as well, {name} would have needed {needed} MW, with hindsight.",
            "The largest error alone sets that figure, so it has no confidence interval, and the "
            "next period may need more. It does not show that your schedule holds too much: it may "
            f"be meant for events rarer than {counted(len(incumbent.intervals), 'interval')} can "
            f"show.{part}{ours}",
        )
    low, high = amounts([row["needed_mw_low"], row["needed_mw_high"]])
    headline = (
        f"At the adequacy that your schedule achieved, {achieved}, {name} would have needed "
        f"{needed} MW (95% CI: {low} to {high}), against your {held} MW."
    )
    gap = [row[f"needed_difference{end}"] for end in ("", "_low", "_high")]
    share = [percent(abs(gap[0]) / theirs["reserve_mw"])] if theirs["reserve_mw"] else []
    size, asides = _difference(gap, "MW")
    said = f"That is {size}{_bracketed(share + asides)}"
    said += ", which is within sampling error." if gap[1] <= 0 <= gap[2] else "."
    said += f" The radius was moved after the fact to match.{part}"
    if incumbent.fewest_misses < _FEW_MISSES:
        said += (
            f" A match on only {counted(round(incumbent.fewest_misses), 'missed interval')} rests "
            "on the few largest errors, so its interval is probably too narrow."
        )
    return headline, said + ours


def runner_up(ranking: Ranking) -> str:
    """How the featured method stands to the best other one at equal adequacy."""
    name = ranking.featured
    if (other := _next_best(ranking)) is None:
        return ""
    said = (
        f"At equal adequacy, {other}, which also meets the target, {_matched(ranking, other, name)}"
    )
    if not ranking.beats(name, other) and not ranking.beats(other, name):
        _, low, high = ranking.lead(name, other)
        said += " That is within sampling error." * (low <= 0 <= high)
        if name in ranking.simple and other not in ranking.simple:
            said += " A simple rule is put forward unless a learned one is clearly better."
    for each in filter(ranking.overshoots, (name, other)):
        if ranking.main.at[each, "adequacy_low"] > ranking.study.tau:
            said += f" As it stands, {each} holds more than it must: set calibrate_on=adequacy."
    return said


def _next_best(ranking: Ranking) -> str | None:
    others = [name for name in ranking.passing if name != ranking.featured]
    return min(others, key=ranking.fair_cost, default=None)


def _figures(ranking: Ranking) -> str:
    name = ranking.featured
    row, opening, cost = ranking.main.loc[name], "It", ""
    if not ranking.passing and len(ranking.main) > 1:
        nearest = "Of those whose margins reach it, within sampling error, the least short"
        opening = f"{'The most adequate' if row['below'] or row['over'] else nearest} is {name}. It"
    if ranking.money:
        cost = (
            f", at a dispatch cost of {amount(row['cost'])} $/h, of which "
            f"{amount(row['uncertainty_cost'])} $/h is due to uncertainty"
        )
        if row["short"]:
            cost += f", including {amount(row['shortage_cost'])} $/h of penalties for shortfall"
    shares = _shares(row, ranking.study.main[name], intervals=True)
    return (
        f"{opening} requires {amount(row['reserve_mw'])} MW of reserve on average{cost}. Its "
        f"adequacy in the test was {shares}, with {amount(row['uncovered_mw'])} MW uncovered on "
        f"average and with {_shortfall(row)}. {_judged(row)}"
    ).strip()


def _shares(row: pd.Series, each: Evaluation, intervals: bool = False) -> str:
    """The adequacy under each level: ``99.1% up and 90.2% down``."""
    return " and ".join(
        f"{percent(row[column])} {way_of(column)}".strip()
        + f" (95% confidence interval: {span(row, column)})" * bool(intervals and row[column] < 1)
        for column in each.levels
    )


def _judged(row: pd.Series) -> str:
    subject = "Before shortfall, its adequacy is" if row["short"] else "That adequacy is"
    if "tau_up" in row:
        subject = "In at least one direction, its adequacy is"
    elif "weighted_adequacy" in row:
        subject = f"Its weighted adequacy, {percent(row['weighted_adequacy'])}, is"
    if row["below"]:
        return f"{subject} significantly below the target."
    if row["uncovered_mw"] > row.get("max_uncovered_mw", float("inf")):
        how = "significantly" if row["over"] else "within sampling error"
        return f"The uncovered MW are above the cap, {how}."
    if row["near"]:
        return f"{subject} under the target, but by no more than sampling error can explain."
    return ""


def _shortfall(row: pd.Series) -> str:
    if not row["short"]:
        return "no shortfall"
    return (
        f"a mean shortfall of {shortfall(row['shortfall_mw'])} MW, after which "
        f"{percent(row['delivered_adequacy'])} were adequate"
    )


def _difference(figures: list[float], unit: str) -> tuple[str, list[str]]:
    """From a difference and its interval: ``20 MW less``, and the interval if it has a width."""
    sign = -1 if figures[0] <= 0 else 1
    size, low, high = amounts([sign * figures[0], *sorted(sign * end for end in figures[1:])])
    interval = [f"95% CI: {low} to {high} {unit}"] * (low != high)
    if figures[1] < 0 < figures[2]:
        less, more = amounts([-figures[1], figures[2]])
        interval = [f"95% CI: from {less} {unit} less to {more} more"]
    return f"{size} {unit} {'less' if sign < 0 else 'more'}", interval


def _bracketed(asides: list[str]) -> str:
    return f" ({'; '.join(asides)})" if asides else ""


def _matched(ranking: Ranking, name: str, other: str) -> str:
    """What is said of ``name`` against ``other`` at equal adequacy, from its verb on."""
    if pd.isna((lead := ranking.lead(other, name))[0]):
        return f"cannot be compared with {other}."
    size, asides = _difference(list(lead), ranking.unit)
    if not ranking.money and (whole := ranking.main.at[other, "matched_cost"]) > 0:
        asides.insert(0, percent(abs(lead[0]) / whole))
    return f"{'costs' if ranking.money else 'requires'} {size} than {other}{_bracketed(asides)}."


def _realised(ranking: Ranking, name: str, other: str) -> str:
    """A sentence on the realised cost of ``name`` against that of ``other``."""
    gap = ranking.lead(other, name)
    size, asides = _difference(list(gap), "$/h")
    return (
        f"Its realised cost is {size} than that of "
        f"{'your schedule' if other == INCUMBENT else other}{_bracketed(asides)}"
        f"{', which is within sampling error' * (gap[1] <= 0 <= gap[2])}."
    )


def _against_reference(ranking: Ranking) -> str:
    name, reference = ranking.featured, ranking.study.reference
    row, base = ranking.main.loc[name], ranking.main.loc[reference]
    gap = [row[f"cost_difference{end}"] for end in ("", "_low", "_high")]
    size, asides = _difference(gap, ranking.unit)
    asides = [percent(abs(row["saving"]))] * pd.notna(row["saving"]) + asides
    text = (
        f"It {'costs' if ranking.money else 'requires'} {size} than {reference}"
        f"{_bracketed(asides)}, whose adequacy was "
        f"{_shares(base, ranking.study.main[reference])}, with {_shortfall(base)}."
    )
    if base["short"]:
        return f"{text} That difference includes penalties for shortfall, and is not a saving."
    if gap[0] <= 0 and base["adequacy_low"] > row["adequacy_high"]:
        text += " So some or all of the saving comes from buying less reliability."
    if reference == _next_best(ranking):  # then runner_up says the rest
        return text
    return f"{text} At equal adequacy, it {_matched(ranking, name, reference)}"


def _outright(ranking: Ranking) -> str:
    """The next choice, for a reader who will accept no figure under the target."""
    rows, own = ranking.main.loc[ranking.passing], ranking.main.loc[ranking.featured]
    if not own["near"] or rows["near"].all():
        return ""
    row = rows[~rows["near"]].iloc[0]
    size, _ = _difference([row["cost"] - own["cost"]] * 3, ranking.unit)
    return (
        f"The next that reached the target outright is {row['method']}, with "
        f"{_shares(row, ranking.study.main[row['method']])} adequacy and {_shortfall(row)}, "
        f"for {size}."
    )
