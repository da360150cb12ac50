"""A band that someone else has forecast, read from the features."""

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.history.features import Record
from reserve_learning.names import listed, match_names
from reserve_learning.sets.quantiles.base import LEAST_SCALE, Array, QuantileForecaster, Rows


class Band(QuantileForecaster):
    """Margins that reach the edges of an outside band at radius 1, and its middle at radius 0.

    The band may be of any level, since calibration sets the radius. Along a direction, the
    series' half widths add in squares. Where an edge is blank, the mean band of the fit stands in.

    Args:
        lower, upper: The features that hold each series' edges, in MW of the series itself and
            not of its error. ``{series}`` stands for the series' name.
    """

    reads_features = True

    def __init__(self, *, lower: str = "{series}_p10", upper: str = "{series}_p90") -> None:
        super().__init__()
        self.patterns = str(lower), str(upper)

    @property
    def window(self) -> pd.Timedelta:
        return pd.Timedelta(0)

    def fit(
        self, record: Record, rows: Rows, errors: Array, directions: Array, tau: float, seed: int
    ) -> tuple[Array, Array]:
        usual = np.ma.masked_invalid(self._middle_and_half_width(record, rows)).mean(1).filled(0.0)
        if flat := [name for name, half in zip(record.series, usual[1], strict=True) if half <= 0]:
            raise InputError(
                f"The band of {listed(flat)} has no width: {self.patterns[1]} must lie above "
                f"{self.patterns[0]}. Check method.quantiles.lower and method.quantiles.upper."
            )
        self._keep(directions=directions, usual=usual)
        return self.forward(record, rows)

    def forward(self, record: Record, rows: Rows) -> tuple[Array, Array]:
        directions, usual = self._kept("directions"), self._kept("usual")[:, None]
        band = self._middle_and_half_width(record, rows)
        middle, half = np.where(np.isnan(band), usual, band)
        half = np.maximum(np.abs(half), LEAST_SCALE * usual[1])
        return middle @ directions.T, np.sqrt(half**2 @ directions.T**2).clip(min=1e-9)

    def _middle_and_half_width(self, record: Record, rows: Rows) -> Array:
        """(2, n, d) in MW of error."""
        names = [each.replace("{series}", name) for each in self.patterns for name in record.series]
        if len(set(names)) < len(names):
            raise InputError(
                "Each series needs a band of its own. Write {series} in method.quantiles.lower and "
                "method.quantiles.upper, as in '{series}_p10'."
            )
        found = match_names(names, record.feature_names)
        if missing := [name for name in names if name not in found]:
            raise InputError(
                f"The band needs the features {listed(missing)}, but the data have "
                f"{listed(record.feature_names) or 'none'}. Give them with data.features=FILE, or "
                "name yours in method.quantiles.lower and method.quantiles.upper."
            )
        assert record.given_forecast is not None
        edges = record.features[rows][:, [record.feature_names.index(found[n]) for n in names]]
        lower, upper = np.split(edges, 2, axis=1)
        return np.stack([(lower + upper) / 2 - record.given_forecast[rows], (upper - lower) / 2])
