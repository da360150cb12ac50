# MOVED
from reserve_learning.history.read import read_as_trained, read_history  # noqa: F401
