"""Run each job of a sweep in a process of its own, then combine what the jobs found.

A launcher's worker only waits for that process. So nothing that a job does, a crash included,
can take the worker or another job down, and a job gives what the same command gives alone.
"""

import json
import os
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from reserve_learning.cli.configs import quoted
from reserve_learning.names import counted
from reserve_learning.outputs import write_csv, write_file

RECORD, LOG = "job.json", "job.log"
SEARCH = "hydra.searchpath="
PLUGIN_KEYS = ("launcher", "hydra/launcher", "sweeper", "hydra/sweeper")


@dataclass(frozen=True)
class Record:
    """The contents of a job's ``job.json``.

    Attributes:
        sweep: Tells this sweep's jobs from an earlier one's in the same folder.
        ended: False until the job's process has exited.
        error: Why there is no result, or None if there is one.
        objective: For a sweeper that searches: the mean ``held_out_cost`` of the job's methods.
    """

    sweep: str
    number: int
    overrides: list[str]
    ended: bool = False
    error: str | None = "The job was stopped before it finished."
    warned: bool = False
    objective: float | None = None

    @classmethod
    def read(cls, folder: Path, sweep: str) -> Self | None:
        """The record in ``folder``, if that sweep wrote one."""
        try:
            record = cls(**json.loads((folder / RECORD).read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        return record if record.sweep == sweep else None

    def write(self, folder: Path) -> None:
        """Replace the record in ``folder``."""
        write_file(folder / RECORD, json.dumps(asdict(self), indent=1))


@dataclass(frozen=True)
class Job:
    """The task that Hydra's launchers send to their workers.

    Attributes:
        arguments: Overrides that Hydra does not count as the job's own.
        environment: Variables to set, whatever the launcher has made of them.
        sees_folder: Whether modules in the working folder can be imported.
        echo: Whether to show the job's output as well as log it.
        searches: Whether the sweeper wants an objective from each job.
    """

    verb: str
    sweep: str
    arguments: list[str]
    environment: dict[str, str]
    sees_folder: bool
    echo: bool
    searches: bool

    def run(self, config: DictConfig) -> float | None:
        """Run the job that Hydra has set up in this process, and return its objective."""
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        overrides = [
            _retyped(each)
            for each in hydra.overrides.task
            if each.partition("=")[0] not in ("out", *PLUGIN_KEYS)
        ]
        earlier = Record.read(folder, self.sweep)
        if earlier and earlier.ended and earlier.overrides == overrides:
            return earlier.objective  # the launcher is starting again, after it lost a worker
        record = Record(self.sweep, hydra.job.num, overrides)
        record.write(folder)
        if self.echo:
            print(f"\nJob {record.number}: {' '.join(overrides)}", flush=True)

        out = folder / "schedule.csv" if self.verb == "predict" else folder
        python = [sys.executable, "-u", *([] if self.sees_folder else ["-P"])]
        command = [*python, "-m", "reserve_learning", self.verb, *self.arguments, *overrides]
        command += ["held_out_cost=true"] * self.searches
        code = self._wait([*command, f"out={quoted(str(out))}"], hydra.runtime.cwd, folder / LOG)

        lines = (folder / LOG).read_text(encoding="utf-8").splitlines()
        warned = any(line.startswith("WARNING: ") for line in lines)
        record = replace(record, ended=True, error=_cause(code, lines), warned=warned)
        if self.searches and not code:
            record = replace(record, objective=float(_results(folder)["held_out_cost"].mean()))
        record.write(folder)
        if not self.echo:
            print(f"Job {record.number} {'failed' if code else 'finished'}.", flush=True)
        return record.objective

    def _wait(self, command: list[str], folder: str, log: Path) -> int:
        with (
            log.open("w", encoding="utf-8", buffering=1) as file,
            subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, **self.environment, "PYTHONIOENCODING": "utf-8"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
            ) as process,
        ):
            try:
                for line in process.stdout or ():
                    file.write(line)
                    if self.echo:
                        print(line, end="", flush=True)
                return process.wait()
            finally:
                process.kill()  # if interrupted or timed out; checkpoints are replaced atomically


def _retyped(override: str) -> str:
    """Hydra escapes swept text with backslashes, which the command line takes for a path's own."""
    key, _, text = override.partition("=")
    if "\\" not in text:
        return override
    value = OverridesParser.create().parse_overrides([override])[0].value()
    return f"{key}={quoted(value)}" if isinstance(value, str) else override


def _cause(code: int, lines: list[str]) -> str | None:
    if code == 0:
        return None
    if code < 0:
        hint = " Memory may have run out." if -code == 9 else ""
        return f"The process died on signal {-code} ({signal.strsignal(-code)}).{hint}"
    for start, line in reversed(list(enumerate(lines))):
        if line.startswith("Error: "):
            return "\n".join(lines[start:]).removeprefix("Error: ")
        if line.startswith("Traceback"):
            return "\n".join(each for each in lines[start + 1 :] if each and each[0] != " ")
    return f"The process exited with code {code}."


def records(out: Path, sweep: str) -> dict[Path, Record]:
    """The folder and the record of each job that the sweep has started, in order."""
    found = [
        (path.parent, record)
        for path in out.glob(f"**/{RECORD}")
        if (record := Record.read(path.parent, sweep))
    ]
    return dict(sorted(found, key=lambda each: each[1].number))


def conclude(out: Path, jobs: dict[Path, Record], tables: bool) -> int:
    """Combine any ``tables`` of results, name the failed jobs, and return the exit code."""
    from reserve_learning.report.terminal import over_seeds, sweep_table

    settings = pd.DataFrame([_settings(job) for job in jobs.values()], index=list(jobs))
    swept = settings.loc[:, settings.nunique() > 1]
    done = {folder: job for folder, job in jobs.items() if job.error is None}
    if not tables:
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
    if costs := {folder: j.objective for folder, j in done.items() if j.objective is not None}:
        best = min(costs, key=costs.__getitem__)
        print(f"{best} has the lowest held-out cost, {costs[best]:,.1f}. {_shown(swept.loc[best])}")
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
    tables = {folder: _results(folder) for folder in jobs}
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


def _results(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "results.csv", float_precision="round_trip", dtype={"method": str})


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
