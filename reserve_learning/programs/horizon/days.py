# MOVED
from reserve_learning.dispatch.blocks import calendar_of, interval_costs  # noqa: F401
