# MOVED
from reserve_learning.settings import CONF  # noqa: F401
