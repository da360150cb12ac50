import torch

from reserve_learning.sets.family import Context
from reserve_learning.training.data_module import ErrorsDataModule
from reserve_learning.training.samples import Sample
from reserve_learning.training.stage import Stage


def test_each_step_and_seed_draws_rows_of_its_own():
    rows = torch.arange(1000.0)[:, None]
    sample = Sample(rows, Context(rows, rows, rows[:, 0]), torch.ones(1000), None)

    def drawn(seed, step):
        data = ErrorsDataModule(sample, sample, sample, Stage(learning_rate=0.1), seed)
        return tuple(data.draw(step)[0].errors[:, 0].tolist())

    assert drawn(0, 1) == drawn(0, 1)
    assert len({drawn(0, 0), drawn(0, 1), drawn(1, 0)}) == 3
