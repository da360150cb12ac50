# MOVED
from reserve_learning.settlement.directions import Directions, Floor  # noqa: F401
