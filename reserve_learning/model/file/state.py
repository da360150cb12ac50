# MOVED
from reserve_learning.model.state import State, open_state  # noqa: F401
