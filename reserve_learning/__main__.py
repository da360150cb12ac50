"""``python -m reserve_learning``."""

from reserve_learning.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
