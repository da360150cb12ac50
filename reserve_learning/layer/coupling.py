# MOVED
from reserve_learning.layer.program import Coupling, Unstarted  # noqa: F401
