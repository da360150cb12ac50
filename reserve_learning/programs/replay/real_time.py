# MOVED
from reserve_learning.dispatch.real_time import Actuals, real_time_program  # noqa: F401
