# MOVED
from reserve_learning.training.dataset import check_seed  # noqa: F401
from reserve_learning.training.fit import fit  # noqa: F401
