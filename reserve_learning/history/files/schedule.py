# MOVED
from reserve_learning.history.schedule import read_schedule, schedule_at, schedule_from  # noqa: F401
