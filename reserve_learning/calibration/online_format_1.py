# MOVED
from reserve_learning.calibration.online import OnlineFormat1  # noqa: F401
