# MOVED
from reserve_learning.dispatch.released import Unused as Operation  # noqa: F401
