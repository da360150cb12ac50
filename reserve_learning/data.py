"""Module paths that users' configs name as ``_target_``. The code is in ``history``."""

import sys

from reserve_learning.history import rts_gmlc, synthetic
from reserve_learning.history.files import read as files

__path__: list[str] = []
for _name, _module in {"files": files, "rts_gmlc": rts_gmlc, "synthetic": synthetic}.items():
    sys.modules[f"{__name__}.{_name}"] = _module
