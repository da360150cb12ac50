"""Keep a sweep's jobs from taking one another down, and combine what they found."""

import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from hydra.core.hydra_config import HydraConfig

from reserve_learning.errors import InputError, SolverError
from reserve_learning.outputs import write_csv, write_file
from reserve_learning.report.tables import over_seeds, sweep_table


def guarded(job: Callable[[], None], folder: Path, token: str) -> None:
    """Run one job, and record in ``job.json`` how it ended."""
    overrides = [each for each in HydraConfig.get().overrides.task if not each.startswith("out=")]

    def record(error: str | None) -> None:
        status = {"sweep": token, "overrides": overrides, "error": error}
        write_file(folder / "job.json", json.dumps(status, indent=1))

    print(f"\nJob {folder.name}: {' '.join(overrides)}", flush=True)
    record("The job did not finish.")
    try:
        job()
    except (InputError, SolverError) as error:
        record(str(error))
    except Exception:
        record(traceback.format_exc())
    else:
        record(None)


def conclude(out: Path, token: str) -> int:
    """Write and print the combined table, name the failed jobs, and return the exit code."""
    jobs = {path.parent: json.loads(path.read_text()) for path in out.glob("**/job.json")}
    folders = sorted(
        (folder for folder, job in jobs.items() if job["sweep"] == token),
        key=lambda folder: (len(folder.name), folder.name),
    )
    settings = pd.DataFrame(
        [
            dict(each.lstrip("+").partition("=")[::2] for each in jobs[f]["overrides"])
            for f in folders
        ]
    )
    swept = [key for key in settings if settings[key].nunique() > 1]
    tables = []
    for row, folder in enumerate(folders):
        if jobs[folder]["error"] is None and (folder / "results.csv").exists():
            table = pd.read_csv(folder / "results.csv", float_precision="round_trip")
            own = {key: settings.at[row, key].strip("'") for key in swept if key not in table}
            tables.append(table.assign(job=folder.name, **own))
    if tables:
        results = pd.concat(tables, ignore_index=True)
        keys = [key for key in swept if not key.endswith("seed") and key != "methods"]
        summary = over_seeds(results, keys)
        write_csv(out / "results.csv", results)
        write_csv(out / "summary.csv", summary)
        print(f"\n{sweep_table(summary)}\n\nWrote results.csv and summary.csv in {out}")
    failed = [folder for folder in folders if jobs[folder]["error"] is not None]
    for folder in failed:
        job = jobs[folder]
        print(
            f"Error in job {folder.name} ({' '.join(job['overrides'])}): {job['error']}",
            file=sys.stderr,
        )
    return 1 if failed else 0
