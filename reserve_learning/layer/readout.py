# MOVED
from reserve_learning.layer.program import Readout  # noqa: F401
