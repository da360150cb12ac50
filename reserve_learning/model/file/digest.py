# MOVED
from reserve_learning.model.file.write import checksum, digest  # noqa: F401
