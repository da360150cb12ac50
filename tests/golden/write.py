"""Write the golden files with the code that is on the path, which should be a release.

    PYTHONPATH=RELEASE python tests/golden/write.py [programs fits saved configs signatures]

``fits NAME...`` writes only those fits again, for a method that was changed on purpose. The saved
models stand for users' files: add to them, and never write one again.
"""

import json
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

cases = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("cases.py"))))


def rounded(found):
    return {key: [float(f"{each:.9g}") for each in values] for key, values in found.items()}


def unique(name):
    """Without what a degenerate optimum leaves to the solver's choice."""
    found = cases.solved(name)
    others = [cases.solved(name, reverse, nudge) for reverse in (0, 1) for nudge in (-1e-4, 1e-4)]
    return {
        key: values
        for key, values in found.items()
        if all(np.allclose(values, each[key], 1e-4, 1e-2, equal_nan=True) for each in others)
    }


def saved(name):
    if not (path := cases.HERE / f"{name}.safetensors").exists():
        cases.calibrated(*cases.SAVED[name], burst=True)[0].save(path)
    return cases.used(name)


def changes(command):
    """For a choice of a group, only the keys that it adds or changes."""
    found, base = cases.config(command), cases.config("compare") if " " in command else {}
    return {key: value for key, value in found.items() if base.get(key, ...) != value}


FILES = {
    "programs": (cases.PROGRAMS, lambda name: rounded(unique(name))),
    "fits": (cases.FITS, lambda name: rounded(cases.fitted(name))),
    "saved": (cases.SAVED, lambda name: rounded(saved(name))),
    "configs": (cases.COMMANDS, changes),
    "signatures": (cases.public_names(), cases.signature),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    only = [each for each in sys.argv[1:] if each not in FILES]
    for file in [each for each in sys.argv[1:] if each in FILES] or FILES:
        path, (names, compute) = cases.HERE / f"{file}.json", FILES[file]
        values = json.loads(path.read_text()) if only else {}
        values |= {name: compute(name) for name in only or names}
        lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in values.items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
