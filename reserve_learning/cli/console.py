# MOVED
from reserve_learning.transcript import Transcript as Console  # noqa: F401
