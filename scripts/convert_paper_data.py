"""Turn the paper's published instance into a forecast file, an actual file and a system.

    python scripts/convert_paper_data.py REPOSITORY/Experiment/data [OUT]

The authors' repository is github.com/owenshens/
Learning-Correlated-Operating-Reserve-Requirements-in-Security-Constrained-Economic-Dispatch.
OUT is ./paper by default, where data=paper and system=paper look.
"""

import argparse
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd

from reserve_learning.errors import InputError
from reserve_learning.grid.system import System
from reserve_learning.outputs import write_csv

ERRORS = "uncertainty/uncertainty_15d.parquet"
FORECASTS = {kind: f"uncertainty/forecast_{kind}.parquet" for kind in ("load", "solar", "wind")}
ALLOCATION = "uncertainty/allocation_matrix.npy"
UNITS, ZONES, LIMITS = "generator_data.csv", "zone_summary.csv", "coupled_experiment_results.json"
# The paper's dispatch uses only the linear term of each unit's cost.
UNIT_COLUMNS = {
    "gen_id": "name",
    "zone": "zone",
    "min_p_mw": "p_min_mw",
    "max_p_mw": "p_max_mw",
    "cost_c1": "energy_cost",
    "reserve_cost": "reserve_cost",
}


def convert(source, out):
    """Write ``forecast.csv``, ``actual.csv`` and ``system/``, once all has been read."""
    require_files(source)
    forecast, actual = read_series(source)
    system = read_system(source, list(forecast.columns))
    tables = {
        "forecast": forecast.round(6),
        "actual": actual.round(6),
        "system/generators": system.generators.dropna(axis=1),
        "system/zones": system.zones,
        "system/exposure": system.exposure,
    }
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table.reset_index())


def require_files(source):
    needed = [UNITS, ZONES, LIMITS, ALLOCATION, *FORECASTS.values(), ERRORS]
    missing = [name for name in needed if not (source / name).is_file()]
    if missing == [ERRORS]:
        raise InputError(
            f"{source / ERRORS} is missing. It holds the 15 errors, which the 10 zonal ones cannot "
            "replace. Take it from a full clone of the authors' repository, or write it with their "
            "Experiment/generate_uncertainty.py, which needs their raw data."
        )
    if missing:
        raise InputError(
            f"{source} has no {', '.join(missing)}. Give the folder Experiment/data of the "
            "authors' repository."
        )


def read(path, reader):
    try:
        return reader(path)
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(
            f"{path} is not as the authors published it ({error}). Copy it again."
        ) from error


def read_series(source):
    """The forecasts, and the actuals that the authors' errors imply. Times are taken as UTC."""
    errors = read(source / ERRORS, pd.read_parquet)
    parts = [
        read(source / name, pd.read_parquet).add_prefix(f"{kind}_")
        for kind, name in FORECASTS.items()
    ]
    forecast = pd.concat(parts, axis=1)
    actual = forecast + errors
    if not isinstance(actual.index, pd.DatetimeIndex) or actual.isna().any(axis=None):
        raise InputError(
            f"{source / ERRORS} and the forecasts beside it differ in their hours or series, or "
            "have blanks. Take all four files from one version of the repository."
        )
    times = pd.Index(actual.index.strftime("%Y-%m-%dT%H:%MZ"), name="time")
    return [table.loc[actual.index, errors.columns].set_axis(times) for table in (forecast, actual)]


def read_system(source, series):
    """The authors' fleet and limits. Their exposures are all positive, wind's and solar's too."""
    units = read(source / UNITS, lambda path: pd.read_csv(path)[list(UNIT_COLUMNS)])
    units = units.rename(columns=UNIT_COLUMNS)
    zones = read(source / ZONES, lambda path: pd.read_csv(path)[["zone", "load_mw"]])
    names = "zone_" + zones.sort_values("zone")["zone"].astype(str)
    zones["transfer_limit_mw"] = read(
        source / LIMITS,
        lambda path: pd.Series(json.loads(path.read_bytes())["T_z_max"], names.index),
    )
    return System(
        units.assign(
            name="unit_" + units["name"].astype(str), zone="zone_" + units["zone"].astype(str)
        ),
        zones.assign(zone=names),
        read(source / ALLOCATION, lambda path: pd.DataFrame(np.load(path), names, series)),
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", type=Path, help="the authors' folder Experiment/data")
    parser.add_argument("out", type=Path, nargs="?", default=Path("paper"))
    options = parser.parse_args(arguments)
    try:
        convert(options.source, options.out)
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
    words = ["-m", "experiment=coupled,decoupled,tau_sweep", "data=paper", "system=paper"]
    if options.out != Path("paper"):
        words += [f"data.{side}={options.out / side}.csv" for side in ("forecast", "actual")]
        words += [f"system.path={options.out / 'system'}"]
    print(f"Wrote forecast.csv, actual.csv and system/ in {options.out}. For the paper's tables:")
    print(f"reserve-learning compare {shlex.join(words)}")


if __name__ == "__main__":
    main()
