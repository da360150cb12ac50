# MOVED
from reserve_learning.dispatch.unit_program import UnitProgram, at_step, has_fleet  # noqa: F401
