# MOVED
from reserve_learning.reading.read_series import read_series  # noqa: F401
