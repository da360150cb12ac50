# MOVED
from reserve_learning.history.features import Record  # noqa: F401
