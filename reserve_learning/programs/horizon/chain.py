# MOVED
from reserve_learning.dispatch.blocks import in_order, solve_blocks  # noqa: F401
