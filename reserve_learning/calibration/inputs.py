# MOVED
from reserve_learning.calibration.quantile import Array, check_scores, check_tau  # noqa: F401
