# MOVED
from reserve_learning.dispatch.components.reserves import up_and_down  # noqa: F401
