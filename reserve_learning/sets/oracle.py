"""The synthetic generator's own ellipsoid."""

import torch
from torch import Tensor

from reserve_learning.errors import InputError
from reserve_learning.history import synthetic
from reserve_learning.sets.ellipsoid import CholeskyEllipsoid
from reserve_learning.sets.family import Context, Evidence, SetFamily


class TrueFactor(SetFamily):
    """The Cholesky factor that the errors were drawn with. It has no parameters."""

    reads_context = True

    def start(self, evidence: Evidence) -> Tensor:
        if evidence.series != synthetic.SERIES:
            raise InputError(
                "The method oracle uses the synthetic generator's true covariance, which other "
                "data do not have. Leave it out, or use data=synthetic."
            )
        return evidence.errors.new_zeros(0)

    def forward(self, parameters: Tensor, context: Context) -> CholeskyEllipsoid:
        factor = synthetic.true_factor(context.forecast.cpu().numpy())
        return CholeskyEllipsoid(torch.from_numpy(factor).to(context.forecast))
