"""Combine what a sweep's jobs found, and name those that failed."""

import sys
from pathlib import Path

import pandas as pd
from hydra.core.override_parser.overrides_parser import OverridesParser

from reserve_learning.cli.job import LOG, RECORD, Record
from reserve_learning.cli.usage import STUDIES
from reserve_learning.names import counted
from reserve_learning.outputs import write_csv
from reserve_learning.report.sweeps import over_seeds, sweep_table


def records(out: Path, sweep: str) -> dict[Path, Record]:
    """The folder and the record of each job that the sweep has started, in order."""
    found = [
        (path.parent, record)
        for path in out.glob(f"**/{RECORD}")
        if (record := Record.read(path.parent, sweep))
    ]
    return dict(sorted(found, key=lambda each: each[1].number))


def conclude(verb: str, out: Path, jobs: dict[Path, Record]) -> int:
    """Write and print the combined table, name the failed jobs, and return the exit code."""
    settings = pd.DataFrame([_settings(job) for job in jobs.values()], index=list(jobs))
    swept = settings.loc[:, settings.nunique() > 1]
    done = {folder: job for folder, job in jobs.items() if job.error is None}
    if verb not in STUDIES:
        print()
        for folder in done:
            print(f"{folder}: {_shown(swept.loc[folder]) or 'done'}")
    elif done:
        results, keys = _combined(done, swept)
        summary = over_seeds(results, keys)
        write_csv(out / "results.csv", results)
        write_csv(out / "summary.csv", summary)
        print(f"\n{sweep_table(summary)}\n\nWrote results.csv and summary.csv in {out}")
    elif (out / "summary.csv").exists():  # an earlier sweep's tables would pass for this one's
        for name in ("results.csv", "summary.csv"):
            (out / name).unlink(missing_ok=True)
    print(f"{len(done)} of {counted(len(jobs), 'job')} succeeded.", flush=True)

    if warned := [str(job.number) for job in done.values() if job.warned]:
        print(
            f"WARNING: read the warnings in the {LOG} of job {', '.join(warned)}.", file=sys.stderr
        )
    for folder, job in jobs.items():
        if job.error is not None:
            which = _shown(swept.loc[folder]) or " ".join(job.overrides)
            print(
                f"Error in job {job.number} ({which}): {job.error}\n"
                f"  Its output is in {folder / LOG}",
                file=sys.stderr,
            )
    return 0 if len(done) == len(jobs) else 1


def _combined(jobs: dict[Path, Record], swept: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """All jobs' results with their swept settings, and the columns of those that are no seed."""
    tables = {
        folder: pd.read_csv(
            folder / "results.csv", float_precision="round_trip", dtype={"method": str}
        )
        for folder in jobs
    }
    results = pd.concat(tables.values(), ignore_index=True)
    folders = [folder for folder, table in tables.items() for _ in range(len(table))]
    results["job"] = [str(jobs[folder].number) for folder in folders]
    keys = []
    for key in swept:
        values, column = swept.loc[folders, key].tolist(), key
        # With taus=[...], for one, a row's tau is not the tau that its job trained for.
        if key in results and results[key].astype(str).tolist() != values:
            column = f"swept_{key}"
        if column not in results:
            results[column] = values
        if key.rpartition(".")[2] != "seed":
            keys.append(column)
    return results, keys


def _settings(job: Record) -> dict[str, str]:
    parsed = OverridesParser.create().parse_overrides(job.overrides)
    return {
        each.key_or_group: str(value)
        if isinstance(value := each.value(), str | float)
        else each.get_value_element_as_str()
        for each in parsed
    }


def _shown(settings: pd.Series) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())
