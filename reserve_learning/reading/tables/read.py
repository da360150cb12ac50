# MOVED
from reserve_learning.reading.read_table import read_table  # noqa: F401
