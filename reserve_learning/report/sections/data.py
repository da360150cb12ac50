"""The data behind a study: how it was cut, and what each series' errors are like."""

from collections.abc import Iterable

import pandas as pd

from reserve_learning.history.glitches import find_glitches
from reserve_learning.history.splits import complete_times
from reserve_learning.names import counted
from reserve_learning.reading.steps import describe_step
from reserve_learning.report.blocks import (
    Block,
    Cell,
    Entry,
    Folded,
    Paragraph,
    Section,
    Table,
    amounts,
    level,
    with_bars,
)
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.rules import days_in_words, rules_in_words
from reserve_learning.study.results import Findings

_OPEN_FOLDS = 6
_OPEN_SERIES = 20
_MOST_SERIES = 500
_USES = {
    "train": "fits the shape",
    "tune": "guides and stops training",
    "calibration": "sets the radius",
    "test": "gives the results",
}


def scope(ranking: Ranking) -> str:
    """What was tested, and under which rules."""
    study, row = ranking.study, ranking.main.iloc[0]
    times = study.main[ranking.featured].intervals.index.tz_convert(study.history.timezone)
    model = study.main[ranking.featured].model
    folds = f", in a backtest with {len(study.folds):,} fits" * (len(study.folds) > 1)
    return (
        f"{counted(len(study.main), 'method')} tested on {counted(len(times), 'interval')} of "
        f"{describe_step(study.history.step.value)}, from {times[0]:%Y-%m-%d} to "
        f"{times[-1]:%Y-%m-%d}{folds}. {row['calibration'].capitalize()} calibration on "
        f"{row['calibrate_on']}; seed {study.seed}. "
        + " ".join(filter(None, [rules_in_words(model), days_in_words(study)]))
    ).strip()


def data_section(ranking: Ranking) -> Section:
    """The parts and the series."""
    study, history = ranking.study, ranking.study.history
    times = history.forecast.index
    absent = round((times[-1] - times[0]) / history.step) + 1 - len(times)
    gaps = len(history) - len(complete_times(history))
    glitches = study.main[ranking.featured].glitch_rows
    text = (
        f"The history has {len(history.series):,} series and {counted(len(history), 'row')}, "
        f"{describe_step(history.step.value)} apart. Rows left out for a gap in some series: "
        f"{gaps:,}. Intervals with no row at all: {max(absent, 0):,}. Test rows left out as "
        f"glitches: {glitches:,}."
    )
    timing = study.main[ranking.featured].model.preprocessor.timing
    text += f" A requirement uses only actuals that are {timing.describe()}."
    parts, series = _parts(study), _series(ranking)
    blocks: list[Block] = [
        Paragraph(text),
        parts if len(study.folds) <= _OPEN_FOLDS else Folded("The parts of each fit", [parts]),
        series if len(history.series) <= _OPEN_SERIES else Folded("Each series", [series]),
    ]
    if (trips := study.main[ranking.featured].rules.trips) is not None and len(trips):
        table = _trips(trips)
        blocks.append(table if len(trips) <= _OPEN_SERIES else Folded("Each trip", [table]))
    return Section("data", "Data", blocks)


def _trips(trips: pd.DataFrame) -> Table:
    columns: dict[str, Iterable[Entry]] = {"Unit": trips["name"]}
    if trips["zone"].any():
        columns["Zone"] = trips["zone"]
    columns |= {"Lost\nMW": amounts(trips["mw"]), "Chance": map(level, trips["probability"])}
    caption = (
        "The chance that an interval's reserves must also replace the unit. Trips are taken to be "
        "independent of one another and of the errors."
    )
    return Table.of("Trips", columns, caption)


def _parts(study: Findings) -> Table:
    parts, zone = study.parts, study.history.timezone
    first, last = (parts[end].dt.tz_convert(zone) for end in ("first", "last"))
    rows = parts["rows"].map("{:,}".format)
    caption = f"The parts follow one another in time, and do not overlap. Times are in {zone}."
    columns: dict[str, Iterable[Entry]]
    if len(study.folds) == 1:
        columns = {
            "Part": parts["part"],
            "Use": parts["part"].map(_USES),
            "First interval": first.dt.strftime("%Y-%m-%d %H:%M"),
            "Last interval": last.dt.strftime("%Y-%m-%d %H:%M"),
            "Rows": rows,
        }
    else:
        spans = first.dt.strftime("%Y-%m-%d") + " to " + last.dt.strftime("%Y-%m-%d")
        columns = {"Fit": map(str, parts["fold"].unique())}
        for part, use in _USES.items():
            own = parts["part"] == part
            columns[f"{part.capitalize()}\n{use}"] = map(Cell, spans[own], rows[own] + " rows")
    return Table.of("Parts", columns, caption)


def _series(ranking: Ranking) -> Table:
    study, history = ranking.study, ranking.study.history
    preprocessor, errors = study.main[ranking.featured].model.preprocessor, history.errors
    names = list(preprocessor.series)
    forecast, errors = history.forecast[names], errors[names]
    glitches = find_glitches(forecast, errors, preprocessor.glitch_limits) & errors.notna()
    sound = errors.mask(glitches)
    tested = sound.index >= study.folds[0].test_start
    table = pd.DataFrame(
        {
            "Forecast\nmean MW": forecast.where(sound.notna()).mean(),
            "Bias\nbefore test, MW": sound[~tested].mean(),
            "Bias\nin test, MW": sound[tested].mean(),
            "Spread\nbefore test, MW": sound[~tested].std(),
            "Spread\nin test, MW": sound[tested].std(),
            "Largest error\neither way, MW": sound.abs().max(),
        }
    )
    error = "Error is actual less forecast"
    if not history.has_forecasts:
        table, error = table.iloc[:, 1:], "The error is the imbalance, positive when short"
    caption = (
        f"{error}. Bias is its mean, and spread its standard deviation; a "
        "change from before the test period to within it is drift. Glitches, values too large to "
        "be real, are counted and left out of the other columns."
    )
    if len(names) > _MOST_SERIES:
        table = table.loc[sound.std().nlargest(_MOST_SERIES).index]
        caption += f" These are the {_MOST_SERIES} of {len(names):,} series that vary most."
    columns: dict[str, Iterable[Entry]] = {"Series": map(str, table.index)}
    for name, values in table.items():
        columns[name] = with_bars(values) if name.startswith("Spread") else amounts(values)
    for name, flags in (("Gaps", errors.isna()), ("Glitches", glitches)):
        columns[name] = flags.sum()[table.index].map("{:,}".format)
    return Table.of("Series", columns, caption)
