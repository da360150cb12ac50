# MOVED
from reserve_learning.model.intervals import Intervals  # noqa: F401
