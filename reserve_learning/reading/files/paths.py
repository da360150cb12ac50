# MOVED
from reserve_learning.reading.paths import SUFFIXES, Paths, find_files  # noqa: F401
