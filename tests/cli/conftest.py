import contextlib
import io
import shlex
from types import SimpleNamespace

import pytest

from reserve_learning.cli.main import main


@pytest.fixture(scope="session")
def command():
    """Run a command line in this process, from a folder."""

    def run(folder, line, code=0):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.chdir(folder),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            found = main(shlex.split(line))
        assert found == code, err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(scope="session")
def analyst(tmp_path_factory, small_history, small_system):
    """A folder with an analyst's files: two series files, tomorrow's forecast, and a system."""
    folder = tmp_path_factory.mktemp("analyst")
    small_history.forecast.to_csv(folder / "forecast.csv")
    small_history.actual.to_csv(folder / "actual.csv")
    small_history.forecast[-24:].shift(1, "D").to_csv(folder / "tomorrow.csv")
    (folder / "system").mkdir()
    generators = small_system.generators.drop(columns="bus")
    generators.to_csv(folder / "system/generators.csv", index_label="name")
    small_system.zones.to_csv(folder / "system/zones.csv", index_label="zone")
    small_system.exposure.to_csv(folder / "system/exposure.csv", index_label="zone")
    return folder
