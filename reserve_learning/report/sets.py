"""Each method's sets, seen in a plane or on a line, over the actual errors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.names import counted
from reserve_learning.report.blocks import GREY, INK, MISS, Gallery, Key, Panel, Paragraph, Section
from reserve_learning.report.canvas import address, new_axes
from reserve_learning.report.misses import passed, zones_by_spread
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.words import zone_name
from reserve_learning.sets.base import UncertaintySet
from reserve_learning.study.results import Findings
from reserve_learning.study.scorecard import Evaluation

_SIZE = (3.4, 3.1)
_DOT = "#a3adb8"
_ANGLES = 180


@dataclass(frozen=True, eq=False)
class _Snapshot:
    """The set of one interval, with the zones' margins. With a radius for each direction, None."""

    shape: UncertaintySet
    radius: float | None
    margins: np.ndarray


@dataclass(frozen=True, eq=False)
class _Scene:
    """One method on the last fold: (n, d) errors, which were missed, and sets to draw.

    The first set is a typical one. Where sets vary, a narrow and a wide one follow.
    """

    errors: Tensor
    missed: np.ndarray
    sets: list[_Snapshot]


@torch.no_grad()
def sets_section(ranking: Ranking) -> Section:
    """A panel for each method, all on the same axes."""
    study, each = ranking.study, ranking.shown
    if not zones_by_spread(each):
        return Section("sets", "", [])
    scenes = {name: _scene(study, own) for name, own in study.main.items()}
    axes, labels, words = _view(each, scenes[ranking.featured].errors)
    draw = _in_plane if len(axes) == 2 else _on_line
    drawn = draw(ranking, scenes, axes, labels)
    _share_limits(list(drawn.values()))
    panels = [
        Panel(
            ranking.keys[name],
            address(own),
            f"The set and margins of {name} over the actual errors",
            f"The error passed {passed(study.main[name])} in {scenes[name].missed.sum():,} of "
            f"{counted(len(scenes[name].missed), 'interval')}.",
        )
        for name, own in drawn.items()
    ]
    legend = [Key("margins", INK, "line")]
    caption = "A side with no line is not hedged."
    if len(axes) == 2:
        how = "in any zone after sharing" if ranking.sharer else "by any margin"
        legend += [
            Key("actual error", _DOT, "dot"),
            Key(f"missed {how}, drawn or not", MISS, "dot"),
        ]
        if any(own.patches for own in drawn.values()):
            legend.insert(1, Key("the set's shadow", GREY, "patch"))
            caption += (
                " A shadow is the set's projection on this plane, so an error inside it may still "
                "be outside the set. A polytope has no shadow drawn, since its faces are its "
                "margins; nor has a set that is unbounded here."
            )
    else:
        legend += [Key("actual errors", _DOT, "patch"), Key("missed", MISS, "patch")]
    if any(len(scene.sets) > 1 for scene in scenes.values()):
        legend.insert(1, Key("margins in a narrow and a wide interval", INK, "dashed"))
        caption += (
            " Where sets change with time, those drawn are of the intervals at the 5th, 50th and "
            "95th percentile of reserve, and each error is judged against its own interval's."
        )
    if each.judge.trips:
        caption += " The margins also hold room for trips, which the errors do not include."
    if len(study.folds) > 1:
        caption += " Only the last refit's model and test period are shown."
    return Section(
        "sets", "The sets", [Paragraph(words), Gallery(panels, legend, caption, "small")]
    )


def _scene(study: Findings, each: Evaluation) -> _Scene:
    model, fold = each.model, study.folds[-1]
    preprocessor = model.preprocessor
    test = study.history.between(fold.test_start - preprocessor.lookback, fold.test_end)
    test = preprocessor.conform(test)
    # To forecast quantiles is slow, and only the rows that are drawn need them.
    all_rows = replace(preprocessor, forecaster=None).intervals(test, fold.test_start)
    tested = all_rows[all_rows.times.isin(each.intervals.index)].between(fold.test_start)
    intervals = each.intervals.loc[tested.times]
    order = np.argsort(intervals["reserve_mw"].to_numpy(), kind="stable")
    rows = [int(order[round(share * (len(order) - 1))]) for share in (0.5, 0.05, 0.95)]
    rows = rows if np.ptp(intervals["reserve_mw"].iloc[rows]) > 1e-9 else rows[:1]
    drawn, sets = preprocessor.at(test, tested.times[np.unique(rows)]), []
    for row in rows:
        ((_, shape),) = model.shapes.parts(drawn[drawn.times == tested.times[row]])
        margins = each.margins.loc[tested.times[row]].to_numpy()
        radius = None if each.rules.tau_up else float(intervals["radius"].iloc[row])
        sets.append(_Snapshot(shape, radius, margins))
    return _Scene(tested.errors, ~intervals["adequate"].to_numpy(dtype=bool), sets)


def _view(each: Evaluation, errors: Tensor) -> tuple[Tensor, tuple[str, str], str]:
    """The (2, d) or (1, d) axes to look along, their labels, and the words that name them."""
    directions, series = each.model.directions, each.model.preprocessor.series
    rows = pd.Series(directions.zonal, directions.zonal_columns)["up"]
    zone, *others = zones_by_spread(each)
    first = directions.matrix[int(rows[zone])]
    for other in others:
        pair = torch.stack([first, directions.matrix[int(rows[other])]])
        if torch.linalg.matrix_rank(pair, rtol=1e-6) == 2:
            words = (
                f"Each plot shows the test errors. Across is the net error of {zone_name(zone)}, "
                f"and upwards that of {zone_name(other)}: the two distinct errors that vary most."
            )
            return pair, ("First zone's net error, MW", "Second zone's net error, MW"), words
    if first.count_nonzero() < 2:
        words = (
            f"The net error of {zone_name(zone)} has one dimension, so each set is a range, "
            "drawn over a histogram of the errors."
        )
        return first[None], ("Net error, MW", "Intervals"), words
    largest = int(((errors.std(0, correction=0) + 1e-12) * first.abs()).argmax())
    alone = torch.where(torch.arange(len(first)) == largest, first, 0.0)
    rest = [series[i] for i in (first - alone).nonzero().flatten().tolist()]
    words = (
        f"Each plot shows the test errors. Across is what {series[largest]} adds to the net error "
        f"of {zone_name(zone)}, and upwards what "
        f"{rest[0] + ' adds' if len(rest) == 1 else f'the other {len(rest)} series add'}. The "
        "margins bound their sum, so they run diagonally."
    )
    return torch.stack([alone, first - alone]), ("Largest series, MW", "The rest, MW"), words


def _in_plane(
    ranking: Ranking, scenes: dict[str, _Scene], along: Tensor, labels: tuple[str, str]
) -> dict[str, Axes]:
    spread = (scenes[ranking.featured].errors @ along.T).std(0, correction=0)
    plane = Plane(along, spread.clamp(min=1e-3 * float(spread.max()) or 1.0))
    directions = ranking.shown.model.directions
    found, normals = plane.normals(directions.matrix[directions.zonal])
    drawn = {}
    for name, scene in scenes.items():
        axes, colour = new_axes(*labels, _SIZE), ranking.keys[name].colour
        points = (scene.errors @ along.T).numpy()
        size = 4 if len(points) < 3000 else 2
        for rows, tint in ((~scene.missed, _DOT), (scene.missed, MISS)):
            axes.plot(*points[rows].T, ".", color=tint, ms=size, mew=0, rasterized=True)
        typical = scene.sets[0]
        shape, radius = typical.shape, typical.radius
        corners = None if radius is None else plane.outline(shape, radius, directions.matrix)
        if corners is not None:
            axes.fill(*corners.T, facecolor=(colour, 0.16), edgecolor=colour, lw=0.6, zorder=1)
        for each in scene.sets:
            for normal, margin in zip(normals, each.margins[found], strict=True):
                foot = normal * margin / (normal @ normal)
                onward = foot + np.array([-normal[1], normal[0]]) * float(plane.spread.min())
                style, width = ("-", 1.3) if each is typical else ("--", 0.7)
                axes.axline(tuple(foot), tuple(onward), color=colour, ls=style, lw=width)
        drawn[name] = axes
    return drawn


def _on_line(
    ranking: Ranking, scenes: dict[str, _Scene], along: Tensor, labels: tuple[str, str]
) -> dict[str, Axes]:
    each = ranking.shown
    directions, zone = each.model.directions, zones_by_spread(each)[0]
    rows = pd.Series(range(len(directions.zonal)), directions.zonal_columns).xs(zone, level="zone")
    drawn = {}
    for name, scene in scenes.items():
        axes, colour = new_axes(*labels, _SIZE), ranking.keys[name].colour
        errors = (scene.errors @ along[0]).numpy()
        counts, edges = np.histogram(errors, bins=40)
        axes.stairs(counts, edges, fill=True, color=_DOT)
        axes.stairs(np.histogram(errors[scene.missed], edges)[0], edges, fill=True, color=MISS)
        for own in scene.sets:
            style, width = ("-", 1.3) if own is scene.sets[0] else ("--", 0.7)
            for way, row in rows.items():
                place = own.margins[row] * (1 if way == "up" else -1)
                axes.axvline(place, color=colour, ls=style, lw=width)
        drawn[name] = axes
    return drawn


def _share_limits(panels: list[Axes]) -> None:
    limits = np.array([[axes.get_xlim(), axes.get_ylim()] for axes in panels])
    low, high = limits[..., 0].min(0), limits[..., 1].max(0)
    for axes in panels:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane in which an error u stands at ``axes @ u``.

    Attributes:
        axes: (2, d), independent.
        spread: (2,) the errors' size along each, so that outlines are equally smooth all round.
    """

    axes: Tensor
    spread: Tensor

    def normals(self, directions: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Which of (m, d) directions lie in the plane, and their (k, 2) coordinates in it."""
        weights = directions @ torch.linalg.pinv(self.axes)
        size = directions.norm(dim=-1)
        inside = ((weights @ self.axes - directions).norm(dim=-1) <= 1e-9 * size) & (size > 0)
        return np.flatnonzero(inside.numpy()), weights[inside].numpy()

    def outline(
        self, shape: UncertaintySet, radius: float, directions: Tensor
    ) -> np.ndarray | None:
        """The (k, 2) corners of one set's shadow, from its support all round the plane.

        None for a set that has margins only along the program's ``directions``, or that is
        unbounded in the plane.
        """
        angles = torch.arange(_ANGLES).to(self.axes) * (2 * torch.pi / _ANGLES)
        normals = torch.stack([angles.cos(), angles.sin()], dim=-1) / self.spread
        try:
            reach = shape.margins(normals @ self.axes, radius).reshape(-1)
        except InputError:
            return None
        if not reach.isfinite().all() or self._unbounded(shape, radius, directions):
            return None
        # Each corner is where two neighbouring tangents meet.
        pairs = torch.stack([normals, normals.roll(-1, 0)], dim=1)
        return np.asarray(torch.linalg.solve(pairs, torch.stack([reach, reach.roll(-1)], dim=1)))

    def _unbounded(self, shape: UncertaintySet, radius: float, directions: Tensor) -> bool:
        """Whether the set holds a huge error that the plane shows and the program cannot see."""
        unseen = self.axes - self.axes @ torch.linalg.pinv(directions) @ directions
        for error, axis in zip(unseen, self.axes, strict=True):
            if error.norm() > 1e-6 * axis.norm():
                far = error / error.norm() * 1e6 * self.spread.max()
                if shape.score(far[None]).item() <= radius:
                    return True
        return False
