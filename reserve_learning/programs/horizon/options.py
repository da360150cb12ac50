# MOVED
from reserve_learning.dispatch.horizon import Horizon, JoinedSystem  # noqa: F401
