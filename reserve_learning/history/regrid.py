# MOVED
from reserve_learning.history.alignment import on_intervals  # noqa: F401
