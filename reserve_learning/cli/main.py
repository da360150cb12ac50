"""The entry point: pick the verb, and turn what goes wrong into a message and an exit code."""

import os
import shlex
import sys
from collections.abc import Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from reserve_learning.cli.memory import tune_memory
from reserve_learning.cli.usage import STUDIES, VERBS, usage
from reserve_learning.errors import InputError, SolverError, unknown_name


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``reserve-learning VERB [-m] [overrides]``, and return the exit code."""
    verb, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if verb in ("-h", "--help", "help"):
        print(usage(rest[0] if rest and rest[0] in VERBS else None))
        return 0
    if verb == "--version":
        print(f"reserve-learning {version('reserve-learning')}")
        return 0
    if verb not in VERBS:
        print(f"Error: {unknown_name('verb', verb, VERBS)}", file=sys.stderr)
        return 2
    if "-h" in rest or "--help" in rest:
        print(usage(verb))
        return 0

    # The tensors are small, so more threads gain little, and with one a result does not depend
    # on the launcher that ran it. Workers inherit this.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if arguments is None:  # the process is ours
        tune_memory()
    if not any(each.startswith("out=") for each in rest):
        rest.insert(0, f"out={_new_output(verb, sweep='-m' in rest or '--multirun' in rest)}")
    try:
        from reserve_learning.cli.launch import launch

        return launch(verb, rest)
    except (InputError, SolverError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        again = shlex.join(["reserve-learning", verb, *rest])
        print(
            "\nInterrupted." + f" To resume, run:\n  {again}" * (verb in STUDIES), file=sys.stderr
        )
        return 130


def _new_output(verb: str, sweep: bool) -> str:
    stem, suffix = f"runs/{verb}-{datetime.now():%Y%m%d-%H%M%S}", ""
    if verb == "predict" and not sweep:
        suffix = ".csv"
    if Path(stem + suffix).exists():
        stem += f"-{os.getpid()}"
    return stem + suffix
