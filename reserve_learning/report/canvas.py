"""Small matplotlib figures in one style, as data addresses.

No name from a user's file is ever drawn. Titles and legends are HTML, where any script shows,
long names wrap, and neither ``$`` nor ``_`` means anything.
"""

import base64
import io
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from reserve_learning.report.blocks import GREY, INK, RULE

_MARGINS = (0.74, 0.48, 0.16, 0.08)  # inches to the left of, below, right of and above the axes


def new_axes(x_label: str, y_label: str, size: tuple[float, float] = (4.8, 3.2)) -> Axes:
    """The axes of a new figure of ``size`` inches. Fixed margins spare a pass of layout."""
    (width, height), (left, below, right, above) = size, _MARGINS
    below = below if x_label else below / 2
    axes = Figure(figsize=size).add_axes(
        (left / width, below / height, 1 - (left + right) / width, 1 - (below + above) / height),
        facecolor="white",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8.5, length=2.5)
    axes.grid(color=RULE, linewidth=0.6)
    axes.set_axisbelow(True)
    for axis, label in ((axes.xaxis, x_label), (axes.yaxis, y_label)):
        axis.set_label_text(label, color=INK, fontsize=9, parse_math=False)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(partial(_linear_tick, axis)))
    axes.xaxis.set_label_coords(0.5, -0.28 / (height - below - above))
    axes.yaxis.set_label_coords(-0.58 / (width - left - right), 0.5)
    return axes


def as_days(times: pd.DatetimeIndex) -> np.ndarray:
    """Times as an axis of dates takes them."""
    return np.asarray(dates.date2num(times.tz_convert(None).to_numpy()))


def show_times(axes: Axes, start: pd.Timestamp, end: pd.Timestamp, most: int = 8) -> None:
    """Run the horizontal axis over a period, on its own clock and with ``most`` ticks or so."""
    locator = dates.AutoDateLocator(tz=start.tz, minticks=most // 2 - 1, maxticks=most)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, start.tz, show_offset=False))
    if end - start <= pd.Timedelta(hours=25):
        hours = next(each for each in (1, 2, 3, 6, 12) if 24 / each < most or each == 12)
        axes.xaxis.set_major_locator(dates.HourLocator(range(0, 24, hours), tz=start.tz))
        axes.xaxis.set_major_formatter(dates.DateFormatter("%H:%M", start.tz))
        end -= pd.Timedelta(seconds=1)  # the next day's first label would not fit
    axes.set_xlim(*as_days(pd.DatetimeIndex([start, end])))


def tick(value: float, reach: float) -> str:
    """A label short enough for the fixed margin, in the multiple that suits ``reach``."""
    units = ((1e9, 1e9, "G"), (1e6, 1e6, "M"), (1e5, 1e3, "k"), (0, 1, ""))
    size, suffix = next((size, suffix) for least, size, suffix in units if reach >= least)
    return f"{round(value / size, 9):z,.6g}{suffix}".replace("-", "\N{MINUS SIGN}")


def _linear_tick(axis: Axis, value: float, position: int | None) -> str:
    return tick(value, max(map(abs, axis.get_view_interval()))) if value else "0"


def address(axes: Axes) -> str:
    """The figure as an SVG image. Artists marked ``rasterized`` take a bounded size in it."""
    figure, buffer = axes.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(buffer, format="svg", dpi=150, facecolor="white", metadata=blank)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
