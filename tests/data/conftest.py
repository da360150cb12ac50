import textwrap

import pytest

from reserve_learning.data.series import read_series


@pytest.fixture
def write(tmp_path):
    """Save indented text, or bytes, in a fresh folder."""

    def write(content, name="series.csv", encoding="utf-8"):
        if isinstance(content, str):
            content = textwrap.dedent(content).lstrip("\n").encode(encoding)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read text as a series file."""
    return lambda content, *args, **options: read_series(write(content), *args, **options)
