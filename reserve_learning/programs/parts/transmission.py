# MOVED
from reserve_learning.dispatch.transmission import Links, Transmission  # noqa: F401
