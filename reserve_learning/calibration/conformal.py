# MOVED
from reserve_learning.calibration.quantile import conformal_radius, samples_needed, too_few  # noqa: F401
