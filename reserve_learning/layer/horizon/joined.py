# MOVED
from reserve_learning.layer.solvers import Joined  # noqa: F401
