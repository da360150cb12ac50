# MOVED
from reserve_learning.training.method import RECOMMENDED, Method  # noqa: F401
