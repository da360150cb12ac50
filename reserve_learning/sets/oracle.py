# MOVED
from reserve_learning.sets.fixed import TrueFactor  # noqa: F401
