# MOVED
from reserve_learning.model.model import CalibrationRows  # noqa: F401
