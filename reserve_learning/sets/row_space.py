# MOVED
from reserve_learning.sets.fixed import Cylinder, RowSpaceCovariance  # noqa: F401
