# MOVED
from reserve_learning.training.fit import TrainerOptions  # noqa: F401
