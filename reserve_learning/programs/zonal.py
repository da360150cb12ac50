# MOVED
from reserve_learning.dispatch.presets import zonal_program  # noqa: F401
