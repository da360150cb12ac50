# MOVED
from reserve_learning.calibration.split import Block  # noqa: F401
