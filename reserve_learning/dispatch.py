"""Module paths that users' configs and pickled layers name. See ``programs`` and ``layer``."""

import sys

from reserve_learning.layer import batch, layer, program, readout
from reserve_learning.programs import network, zonal

__path__: list[str] = []
for _module in (batch, layer, network, program, zonal):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
sys.modules[f"{__name__}.solution"] = readout
