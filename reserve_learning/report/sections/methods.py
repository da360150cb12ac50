"""What each method is, and how its training went."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from reserve_learning.model.model import ReserveModel
from reserve_learning.names import listed
from reserve_learning.report.blocks import (
    INK,
    Block,
    Cell,
    Entry,
    Gallery,
    Key,
    Panel,
    Paragraph,
    Section,
    Table,
    percent,
)
from reserve_learning.report.canvas import address, new_axes
from reserve_learning.report.ranking import Ranking, is_simple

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
    "Ensemble": (
        "learned models of the error's location and size, on the forecasts, the calendar and "
        "recent errors"
    ),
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
    columns: dict[str, Iterable[Entry]] = {
        "Method": [ranking.keys[name] for name in ranking.study.main],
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
