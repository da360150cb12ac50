# MOVED
from reserve_learning.sets.polytope import QuantilePolytopes, forecast_directions  # noqa: F401
