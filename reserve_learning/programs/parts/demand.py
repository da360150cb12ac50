# MOVED
from reserve_learning.dispatch.released import Unused as Demand  # noqa: F401
