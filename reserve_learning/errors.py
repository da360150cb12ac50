"""The errors that a user can act on. The command line prints them without a traceback."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the remedy."""


class InfeasibleError(InputError):
    """A program has no solution even at zero margins. The message says by how much."""


class SolverError(RuntimeError):
    """HiGHS gave no answer that passed the optimality check, warm or cold."""


class ReserveWarning(UserWarning):
    """A result stands, but deserves less trust than usual. The message says why."""


def warn(message: str) -> None:
    """Issue a ``ReserveWarning``."""
    warnings.warn(message, ReserveWarning, stacklevel=4)


def unknown_name(what: str, name: object, known: Iterable[object]) -> str:
    """Word the complaint about a name that is not among ``known``, with the nearest match."""
    names = [str(each) for each in known]
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return f"Unknown {what} '{name}'.{hint} Choose from: {listed}."
