# MOVED
from reserve_learning.model.intervals import conditions_of, naming_the_interval  # noqa: F401
