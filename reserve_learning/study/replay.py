# MOVED
from reserve_learning.study.evaluation import imbalances  # noqa: F401
