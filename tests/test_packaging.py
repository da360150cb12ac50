import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_a_wheel_holds_every_file_and_runs_from_any_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    package = source / "reserve_learning"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", source / "conf")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    files = [path.relative_to(source) for path in package.rglob("*") if path.is_file()]
    files += [package.name / path.relative_to(source) for path in source.glob("conf/**/*.yaml")]
    assert [path for path in files if not (site / path).exists()] == []

    script = (
        "import reserve_learning; from reserve_learning.cli.main import main\n"
        f"assert reserve_learning.__file__.startswith({str(site)!r})\n"
        "raise SystemExit(main(['compare', 'data.hours=1000', 'methods=[covariance]', 'out=run']))"
    )
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert "covariance" in (tmp_path / "run/report.html").read_text()
