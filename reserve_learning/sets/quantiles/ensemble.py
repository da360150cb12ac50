"""Our forecaster: the mean of small networks that work in units of the recent deviation."""

import numpy as np

from reserve_learning.sets.quantiles import networks
from reserve_learning.sets.quantiles.base import Array
from reserve_learning.sets.quantiles.features import Inputs
from reserve_learning.sets.quantiles.learned import LearnedForecaster, Samples


class Ensemble(LearnedForecaster):
    """Quantile networks, one for each fold, that serve all directions."""

    def _learn(self, samples: Samples, level: float, random: np.random.Generator) -> None:
        self._keep(
            **{k: w.numpy() for k, w in networks.train(samples, level, random)._asdict().items()}
        )

    def _predict(self, inputs: Inputs, fold: int) -> Array:
        weights = networks.Networks(*map(self.get_buffer, networks.Networks._fields))
        return networks.predict(weights, inputs, fold)
