"""Run one job of a sweep, in a process of its own, and record how it ended.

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

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig

from reserve_learning.outputs import write_file

RECORD, LOG = "job.json", "job.log"


@dataclass(frozen=True)
class Record:
    """The contents of a job's ``job.json``.

    Attributes:
        sweep: Tells this sweep's jobs from an earlier one's in the same folder.
        ended: False until the job's process has exited.
        error: Why there is no result, or None if there is one.
    """

    sweep: str
    number: int
    overrides: list[str]
    ended: bool = False
    error: str | None = "The job was stopped before it finished."
    warned: bool = False

    @classmethod
    def read(cls, folder: Path, sweep: str) -> Self | None:
        """The record in ``folder``, if that sweep wrote one."""
        try:
            record = cls(**json.loads((folder / RECORD).read_text()))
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
        arguments: Flags and overrides that Hydra does not count as the job's own.
        environment: Variables to set, whatever the launcher has made of them.
        sees_folder: Whether modules in the working folder can be imported.
        echo: Whether to show the job's output as well as log it.
    """

    verb: str
    sweep: str
    arguments: list[str]
    environment: dict[str, str]
    sees_folder: bool
    echo: bool

    def run(self, config: DictConfig) -> None:
        """Run the job that Hydra has set up in this process."""
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        if (earlier := Record.read(folder, self.sweep)) and earlier.ended:
            return  # the launcher is starting again, after it lost a worker
        overrides = [
            _retyped(each)
            for each in hydra.overrides.task
            if each.partition("=")[0] not in ("out", "launcher")
        ]
        record = Record(self.sweep, hydra.job.num, overrides)
        record.write(folder)
        if self.echo:
            print(f"\nJob {record.number}: {' '.join(overrides)}", flush=True)

        out = folder / "schedule.csv" if self.verb == "predict" else folder
        python = [sys.executable, "-u", *([] if self.sees_folder else ["-P"])]
        command = [*python, "-m", "reserve_learning", self.verb, *self.arguments, *overrides]
        code = self._wait([*command, f"out={quoted(str(out))}"], hydra.runtime.cwd, folder / LOG)

        lines = (folder / LOG).read_text(encoding="utf-8").splitlines()
        warned = any(line.startswith("WARNING: ") for line in lines)
        replace(record, ended=True, error=_cause(code, lines), warned=warned).write(folder)
        if not self.echo:
            print(f"Job {record.number} {'failed' if code else 'finished'}.", flush=True)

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


def quoted(text: str) -> str:
    """``text`` as the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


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
