# MOVED
from reserve_learning.model.parts import FitSummary  # noqa: F401
