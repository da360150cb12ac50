"""Where the configs are: inside the package in a wheel, and beside it in a clone."""

from pathlib import Path

_PACKAGE = Path(__file__).parent

CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "base.yaml").exists() else _PACKAGE.parent / "conf"
