"""What lies behind the results: the methods and their training, and the data."""

from typing import Any

import numpy as np
import pandas as pd

from reserve_learning.history.splits import complete_times
from reserve_learning.model.model import ReserveModel
from reserve_learning.names import counted, listed
from reserve_learning.reading.steps import describe_step
from reserve_learning.report.blocks import (
    INK,
    Block,
    Cell,
    Columns,
    Folded,
    Gallery,
    Key,
    Panel,
    Paragraph,
    Section,
    Table,
    with_bars,
)
from reserve_learning.report.canvas import address, new_axes
from reserve_learning.report.ranking import Ranking, is_simple
from reserve_learning.report.words import amounts, level, percent, rules_in_words, study_in_words
from reserve_learning.study.results import Findings

_OBJECTIVES = {
    None: "not trained",
    "profiled": "cost",
    "shared": "cost, shared sensitivity",
    "likelihood": "likelihood",
    "pinball": "pinball loss",
}
_STAGES = {"static": "one set for all times", "contextual": "a set for each interval"}
_FORECASTERS = {
    "RollingPercentile": "the median and outer percentiles of recent errors at about the same hour",
    "Mosaic": "quantile regressions of recent errors on the forecasts, as in CAISO's mosaic method",
    "Wasserstein": "the worst mean of the tail over distributions near that of recent errors",
    "BoostedQuantile": "boosted quantile trees, on the forecasts, the calendar and recent errors",
    "Band": "a band from outside, as it was given",
    "Ensemble": (
        "learned models of the error's location and size, on the forecasts, the calendar and "
        "recent errors"
    ),
}
_OPEN_FOLDS = 6
_OPEN_SERIES = 20
_MOST_SERIES = 500
_USES = {
    "train": "fits the shape",
    "tune": "guides and stops training",
    "calibration": "sets the radius",
    "test": "gives the results",
}


def methods_section(ranking: Ranking) -> Section:
    """The table of methods, and a curve for each that was trained."""
    main = ranking.study.main
    curves = {name: each.model.provenance.get("curves") for name, each in main.items()}
    panels = [_panel(ranking, name, own) for name, own in curves.items() if own]
    blocks: list[Block] = [_methods(ranking), *_first_stages(ranking)]
    if panels:
        legend = [Key(_STAGES["static"], INK, "dashed")]
        if any("contextual" in own for own in curves.values() if own):
            legend.append(Key(_STAGES["contextual"], INK, "line"))
        caption = (
            "The loss on held-out rows, which belong to neither calibration nor test. A dot marks "
            "each stage's lowest. Each panel has its own scale, and its loss is measured before "
            "calibration, so it is not comparable with the test results."
        )
        blocks.append(Gallery(panels, legend, caption, "small"))
    else:
        blocks.append(
            Paragraph("No method here takes gradient steps, so there are no training curves.")
        )
    if len(ranking.study.folds) > 1:
        blocks.append(Paragraph("This section describes the last refit."))
    return Section("methods", "Methods and training", blocks)


def _methods(ranking: Ranking) -> Table:
    models = [each.model for each in ranking.study.main.values()]
    objectives = [model.method["objective"] for model in models]
    columns: Columns = {
        **ranking.named(ranking.study.main),
        "Kind": ["simple rule" if is_simple(model) else "learned" for model in models],
        "Family of sets": [type(model.sets.family).__name__ for model in models],
        "Shape follows\nthe context": ["yes" if model.sets.varies else "no" for model in models],
        "Trained on": [_OBJECTIVES.get(each, str(each)) for each in objectives],
        "Radius\nas calibrated": map(_radii, models),
        "Joint rate\nin calibration": [percent(model.calibrated().rate) for model in models],
    }
    caption = (
        "A method fits the shape of a set of errors, and calibration then scales it by a radius. "
        "The margins are the set's reach in each direction that the dispatch must withstand."
    )
    return Table.of("", columns, caption)


def _radii(model: ReserveModel) -> Cell:
    radii = model.calibrated().radii
    return Cell(
        " / ".join(f"{each.value:.4g}" for each in radii.values()),
        " / ".join(radii) * (len(radii) > 1),
    )


def _first_stages(ranking: Ranking) -> list[Paragraph]:
    """What forecasts the quantiles of each method that stands on them."""
    said = []
    for name, each in ranking.study.main.items():
        preprocessor = each.model.preprocessor
        if (forecaster := preprocessor.forecaster) is None:
            continue
        kind = type(forecaster).__name__
        text = f"{name}: {_FORECASTERS.get(kind, kind)}"
        if (days := dict(forecaster.named_buffers()).get("days")) is not None:
            text += f", over {int(days)} days"
        if len(features := preprocessor.features.columns):
            text += f", with the features {listed(features)}"
        said.append(text + "; then a shape that is trained." * bool(each.model.method["objective"]))
    lead = (
        "These methods have a first stage, which forecasts the middle and the outer quantiles of "
        "each interval's error from what was known at the time. A margin is the middle plus the "
        "radius times the distance to the quantile."
    )
    return [Paragraph(lead, [text.rstrip(".") + "." for text in said])] if said else []


def _panel(ranking: Ranking, name: str, curves: dict[str, dict[str, Any]]) -> Panel:
    key, done, notes = ranking.keys[name], 0, []
    is_cost = all(curve["is_cost"] for curve in curves.values())
    label = f"Held-out {'cost' if ranking.money else 'reserve'}, {ranking.unit}"
    axes = new_axes("Step", label if is_cost else "Held-out loss", (3.4, 2.4))
    for stage, curve in curves.items():
        steps, losses = done + np.array(curve["steps"]), np.array(curve["held_out_loss"])
        if not len(steps):
            continue
        axes.plot(steps, losses, "--" if stage == "static" else "-", color=key.colour, lw=1.3)
        axes.plot(steps[losses.argmin()], losses.min(), "o", color=key.colour, markersize=4.5)
        done = steps[-1]
        if curve["kept_start"]:
            notes.append(f"The {stage} stage did not beat its start, which was kept.")
    return Panel(key, address(axes), f"The held-out loss of {name} by step", " ".join(notes))


def scope(ranking: Ranking) -> str:
    """What was tested, and under which rules."""
    study, row = ranking.study, ranking.main.loc[ranking.sharer or ranking.featured]
    times = ranking.shown.intervals.index.tz_convert(study.history.timezone)
    model = ranking.shown.model
    folds = f", in a backtest with {len(study.folds):,} fits" * (len(study.folds) > 1)
    return (
        f"{counted(len(study.main), 'method')} tested on {counted(len(times), 'interval')} of "
        f"{describe_step(study.history.step.value)}, from {times[0]:%Y-%m-%d} to "
        f"{times[-1]:%Y-%m-%d}{folds}. {row['calibration'].capitalize()} calibration on "
        f"{row['calibrate_on']}; seed {study.seed}. "
        + " ".join(filter(None, [rules_in_words(model), study_in_words(study)]))
    ).strip()


def data_section(ranking: Ranking) -> Section:
    """The parts and the series."""
    study, history = ranking.study, ranking.study.history
    times = history.forecast.index
    absent = round((times[-1] - times[0]) / history.step) + 1 - len(times)
    gaps = len(history) - len(complete_times(history))
    glitches = ranking.shown.glitch_rows
    text = (
        f"The history has {len(history.series):,} series and {counted(len(history), 'row')}, "
        f"{describe_step(history.step.value)} apart. Rows left out for a gap in some series: "
        f"{gaps:,}. Intervals with no row at all: {max(absent, 0):,}. Test rows left out as "
        f"glitches: {glitches:,}."
    )
    timing = ranking.shown.model.preprocessor.timing
    text += f" A requirement uses only actuals that are {timing.describe()}."
    parts, series = _parts(study), _series(ranking)
    blocks: list[Block] = [
        Paragraph(text),
        parts if len(study.folds) <= _OPEN_FOLDS else Folded("The parts of each fit", [parts]),
        series if len(history.series) <= _OPEN_SERIES else Folded("Each series", [series]),
    ]
    if (trips := ranking.shown.rules.trips) is not None and len(trips):
        table = _trips(trips)
        blocks.append(table if len(trips) <= _OPEN_SERIES else Folded("Each trip", [table]))
    return Section("data", "Data", blocks)


def _trips(trips: pd.DataFrame) -> Table:
    columns: Columns = {"Unit": trips["name"]}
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
    columns: Columns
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
    preprocessor, errors = ranking.shown.model.preprocessor, history.errors
    names = list(preprocessor.series)
    forecast, errors = history.forecast[names], errors[names]
    glitches = preprocessor.check(history.select(names)).left_out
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
        "change from before the test period to within it is drift. Glitches, values that cannot "
        "be real, are counted and left out of the other columns."
    )
    if len(names) > _MOST_SERIES:
        table = table.loc[sound.std().nlargest(_MOST_SERIES).index]
        caption += f" These are the {_MOST_SERIES} of {len(names):,} series that vary most."
    columns: Columns = {"Series": map(str, table.index)}
    for name, values in table.items():
        columns[name] = with_bars(values) if name.startswith("Spread") else amounts(values)
    for name, flags in (("Gaps", errors.isna()), ("Glitches", glitches)):
        columns[name] = flags.sum()[table.index].map("{:,}".format)
    return Table.of("Series", columns, caption)
