"""Whether held-out rows prefer a trained stage to the sets that it started from.

The best of many states on held-out rows often wins by chance, and sets that were trained for one
level may be dear at a stricter one. So the saving is judged against its standard error, at both.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from reserve_learning.calibration.quantile import Array
from reserve_learning.sets.model import SetModel
from reserve_learning.training.objectives import Objective, Profiled
from reserve_learning.training.samples import Sample

_PARTS = 12  # of the held-out period; long ones, since errors persist for days
_SOLVES = 512
_STRICTER = 5  # times fewer misses
_HARM = 0.85  # the confidence at which a loss there counts: about one standard error


@torch.inference_mode(False)  # Lightning tests in that mode, and the duals need autograd
@torch.no_grad()
def keeps(
    objective: Objective, start: SetModel, trained: SetModel, held_out: Sample, confidence: float
) -> bool:
    """Whether ``trained`` is cheaper with that confidence, and not dearer at a stricter level."""
    if len(held_out) < 2 * _PARTS:
        return False
    cost, rules = objective.profiled, objective.pipeline.rules
    stricter = replace(cost.pipeline, rules=rules.at(1 - (1 - rules.tau) / _STRICTER))
    return (
        _least_saving(cost, start, trained, held_out, confidence) > 0
        and _least_saving(replace(cost, pipeline=stricter), start, trained, held_out, 1 - _HARM)
        >= 0
    )


def _least_saving(
    cost: Profiled, start: SetModel, trained: SetModel, sample: Sample, confidence: float
) -> float:
    """The saving in $/h that is passed with that confidence, by a paired jackknife."""
    savings = _costs(cost, start, sample) - _costs(cost, trained, sample)
    error = np.sqrt(_PARTS - 1) * savings[1:].std()
    return float(savings[0] - special.stdtrit(_PARTS - 1, confidence) * error)


def _costs(cost: Profiled, model: SetModel, sample: Sample) -> Array:
    """The mean cost of all rows, and then without each part of the period.

    Most of the noise is the radius's. So it is set anew each time, and the duals price its change.
    """
    parts = [cost.measure(model, each) for each in cost.parts(model, sample)]
    measured = [torch.cat(each) for each in zip(*parts, strict=True)]
    rows = sample.blocks.sample(_SOLVES)
    radii, solved = cost.radii(measured, sample), sample[rows]
    with torch.enable_grad():
        moved = radii.clone().requires_grad_()
        each = [cost.costs(model, it, moved).expand(len(it)) for it in cost.parts(model, solved)]
        (prices,) = torch.autograd.grad((costs := torch.cat(each)).mean(), moved)
    part, found = np.arange(len(sample)) * _PARTS // len(sample), [costs.mean()]
    for left_out in range(_PARTS):
        kept = np.flatnonzero(part != left_out)
        change = cost.radii([each[kept] for each in measured], sample[kept]) - radii
        found.append(costs[part[rows] != left_out].mean() + prices @ change)
    return torch.stack(found).numpy(force=True)
