# MOVED
from reserve_learning.dispatch.presets import network_program  # noqa: F401
