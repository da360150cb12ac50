import copy

import numpy as np
import pandas as pd
import pytest
import torch

import reserve_learning as rl
from reserve_learning.model.pipeline import Pipeline
from reserve_learning.training.objectives import objective_of
from reserve_learning.training.samples import Sample
from reserve_learning.training.selection import keeps

ROWS = 2400
#: Each of twelve stretches holds the same errors, evenly spread over ±100 MW.
EVEN = np.tile(np.linspace(-100, 100, ROWS // 12), 12)


def judged(errors, start, trained, confidence, first=ROWS):
    """For two sets, each a centre and the scales of its up and down margins."""
    times = pd.date_range("2024", periods=len(errors), freq="h", tz="UTC")
    history = rl.History.from_imbalance(pd.DataFrame({"load": errors}, times))
    program = rl.zonal_program(rl.megawatts_system(history.series))
    model = rl.fit(history, program, "moment_polytope")
    pipeline, rows = (
        Pipeline.of(program, model.rules, history),
        model.preprocessor.intervals(history),
    )

    def sets(centre, up, down):
        made = copy.deepcopy(model.sets)
        sides = torch.tensor([[centre, -centre], [up, down]], dtype=torch.float64)
        made.forward = lambda context: rl.Polytope(pipeline.directions.matrix, *sides)
        return made

    objective = objective_of("profiled", pipeline, 0.1, "gaussian", True)
    sample = Sample.of(rows, pipeline)[:first]
    return keeps(objective, sets(*start), sets(*trained), sample, confidence)


CENTRED, ASKEW = (0, 1, 1), (30, 1, 1)


def test_a_saving_in_every_stretch_is_kept_and_a_loss_is_not():
    assert judged(EVEN, ASKEW, CENTRED, 0.975)
    assert not judged(EVEN, CENTRED, ASKEW, 0.5)
    assert not judged(EVEN, CENTRED, CENTRED, 0.5)


@pytest.mark.parametrize(("confidence", "kept"), [(0.5, True), (0.975, False)])
def test_a_saving_that_one_stretch_makes_is_kept_only_at_even_odds(confidence, kept):
    errors = EVEN.copy()
    errors[:200] += 160
    assert judged(errors, CENTRED, (10, 1, 1), confidence) == kept


def test_a_saving_that_is_dear_at_a_stricter_level_is_refused():
    """One error in fifty is far up. A small scale up is no matter at 0.95, and ruinous at 0.99."""
    errors, narrow = EVEN.copy(), (0, 1, 1)
    errors[::50] = 400
    wide = (-20, 4, 1)
    assert judged(np.minimum(errors, 100), wide, narrow, 0.5)
    assert not judged(errors, wide, narrow, 0.5)


def test_a_few_rows_show_nothing():
    assert not judged(EVEN, CENTRED, (-90, 1, 1), 0.5, first=23)
    assert judged(EVEN, CENTRED, (-90, 1, 1), 0.5, first=24)
