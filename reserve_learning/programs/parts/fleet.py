# MOVED
from reserve_learning.dispatch.released import Unused as Fleet  # noqa: F401
