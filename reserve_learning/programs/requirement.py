# MOVED
from reserve_learning.dispatch.presets import requirement_program  # noqa: F401
