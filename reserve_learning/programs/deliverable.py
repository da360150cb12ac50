# MOVED
from reserve_learning.dispatch.presets import deliverable_program  # noqa: F401
