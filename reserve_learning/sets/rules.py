"""Operators' rules of thumb, stated as polytopes so that they take the same calibration."""

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.sets.family import Context, Evidence, SetFamily, deviations
from reserve_learning.sets.polytope import Polytope

_FEWEST_ROWS = 100  # an hour of day with fewer borrows from its neighbours


class HourlyPercentiles(SetFamily):
    """Each direction's empirical percentiles by local hour of day. It has no parameters.

    The margin is the median at radius 0 and the ``tau`` percentile at radius 1.
    """

    reads_context = True
    directions: Tensor
    median: Tensor
    reach: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        errors, directions = evidence.errors, evidence.directions
        levels = errors.new_tensor([0.5, max(evidence.tau, 0.75)])
        tables = []
        for hour in range(24):
            apart = ((evidence.context.hour - hour + 12) % 24 - 12).abs()
            rows = errors[apart <= apart.kthvalue(min(_FEWEST_ROWS, len(apart))).values]
            parts = [(rows @ part.T).quantile(levels, dim=0) for part in directions.split(512)]
            tables.append(torch.cat(parts, dim=-1))
        median, upper = torch.stack(tables, dim=1)
        least = 0.05 * (upper - median).mean(0) + 1e-6 * deviations(errors).max()
        self.register_buffer("directions", directions.clone())
        self.register_buffer("median", median.clone())
        self.register_buffer("reach", (upper - median).clamp(min=least))
        return errors.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        return Polytope(self.directions, self.median[context.hour], self.reach[context.hour])


class LoadShare(SetFamily):
    """One fixed share of the forecast load behind each direction; the radius is that share.

    A series counts as load if it enters the first direction that it touches with a plus. A
    direction with no load behind it uses its forecast generation. It has no parameters.
    """

    reads_context = True
    directions: Tensor
    weights: Tensor
    least: Tensor

    def start(self, evidence: Evidence) -> Tensor:
        directions = evidence.directions
        first = (directions != 0).int().argmax(0, keepdim=True)
        load = directions.abs() * (directions.gather(0, first) > 0)
        weights = torch.where(load.any(-1, keepdim=True), load, directions.abs())
        typical = weights @ evidence.context.forecast.abs().mean(0)
        if not typical.any():
            raise InputError(
                "The method load_share needs forecasts, but they are all zero. Leave it out."
            )
        self.register_buffer("directions", directions.clone())
        self.register_buffer("weights", weights)
        self.register_buffer("least", 0.1 * typical + 1e-6 * typical.max())
        return directions.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> Polytope:
        load = (context.forecast.abs() @ self.weights.T).clamp(min=self.least)
        return Polytope(self.directions, torch.zeros_like(load), load)
