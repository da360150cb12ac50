# MOVED
from reserve_learning.model.preprocessor import Preprocessor, with_series  # noqa: F401
