# MOVED
from reserve_learning.dispatch.components.reserves import turns_down_free, without_down_offers  # noqa: F401
