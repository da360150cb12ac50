"""Backtest our method against its rivals on real data, and print the tables of docs/results.md.

    python scripts/benchmark_rivals.py DATA OUT

DATA holds the folders spain, belgium, nyiso and eia/AREA, each with a forecast and an actual
file, and nyiso/system. Each backtest's row is kept in OUT, so a second call goes on where the
first stopped, and several calls can share the work.
"""

import argparse
import json
import os
import time
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pandas as pd

import reserve_learning as rl
from reserve_learning.history.splits import complete_times
from reserve_learning.outputs import write_file

ZONES = "NYISO, 11 zones"
AREAS = {
    "Spain": ("spain", "Europe/Madrid"),
    "Belgium": ("belgium", "Europe/Brussels"),
    "NYISO": ("nyiso", "America/New_York"),
    "DUK": ("eia/duk", "America/New_York"),
    "FPL": ("eia/fpl", "America/New_York"),
    "SOCO": ("eia/soco", "America/Chicago"),
    "SWPP": ("eia/swpp", "America/Chicago"),
    ZONES: ("nyiso", "America/New_York"),
}
OURS, UNTRAINED, CAPPED = "contextual_polytope", "ours, not trained on cost", "ours, capped"
GATED = ("rolling, gate", "ours, gate")
WINDOWS = ("rolling, 30 days", "rolling, 90 days")
# Each entry's method, the changes to it, and whether it is run for each seed.
ENTRIES = {
    WINDOWS[0]: ("rolling_percentile", {"quantiles": {"window_days": 30}}, False),
    WINDOWS[1]: ("rolling_percentile", {"quantiles": {"window_days": 90}}, False),
    "mosaic": ("mosaic", {}, False),
    "wasserstein": ("wasserstein", {}, False),
    "boosted_quantile": ("boosted_quantile", {}, True),
    UNTRAINED: (OURS, {"objective": None, "encoder": None}, True),
    OURS: (OURS, {}, True),
    CAPPED: (OURS, {}, True),
    GATED[0]: ("rolling_percentile", {}, False),
    GATED[1]: (OURS, {}, False),
}
HIGH = 0.99


def load(data, area, first_half):
    """An area's history and program."""
    name, zone = AREAS[area]
    files = [next((data / name).glob(f"{side}.csv*")) for side in ("forecast", "actual")]
    history = rl.read_history(*files, timezone=zone)
    if first_half:
        times = complete_times(history)
        history = history.between(None, times[len(times) // 2])
    if area == ZONES:
        return history, rl.zonal_program(rl.read_system(data / name / "system"))
    generation = [each for each in history.series if each.startswith(("wind", "solar"))]
    return history, rl.zonal_program(rl.megawatts_system(history.series, generation=generation))


def backtest(history, program, entry, seed, cap=None):
    """The rows of results.csv at 0.95 and 0.99, as ``backtest calibration=online taus=[0.99]``."""
    name, changes, _ = ENTRIES[entry]
    started = time.process_time()
    study = rl.backtest(
        history,
        program,
        [rl.Method.named(name, **changes)],
        calibration="online",
        calibrate_on="adequacy",
        taus=[HIGH],
        seed=seed,
        max_uncovered_mw=cap,
        gate="10:00" if entry in GATED else None,
        report=False,
    )
    return study.results.assign(method=entry, seconds=time.process_time() - started)


def run(data, out, areas, entries, seeds, first_half):
    """Do each backtest that ``out`` lacks."""
    for area in areas:
        inputs = None
        for entry in entries:
            for seed in seeds if ENTRIES[entry][2] else [0]:
                path = out / f"{area} - {entry} - {seed}.json"
                if path.exists() or (entry == CAPPED and area != ZONES):
                    continue
                inputs = inputs or load(data, area, first_half)
                cap = None
                if entry == CAPPED:
                    cap = float(best_window(results(out)).at[(area, 0.95), "uncovered_mw"])
                rows = backtest(*inputs, entry, seed, cap).assign(area=area)
                write_file(path, rows.to_json(orient="records"))
                print(f"{path.stem}: {rows['seconds'].iloc[0]:.0f} s", flush=True)


def results(out):
    """The mean over seeds, by area, level and entry."""
    rows = [row for path in out.glob("*.json") for row in json.loads(path.read_text())]
    return pd.DataFrame(rows).groupby(["area", "tau", "method"]).mean(numeric_only=True)


def best_window(means):
    """The cheaper rolling rule's row, by area and level. It is chosen on the test, to its gain."""
    rules = means[means.index.get_level_values("method").isin(WINDOWS)]
    return rules.loc[rules.groupby(["area", "tau"])["uncertainty_cost"].idxmin()].droplevel(-1)


def report(means):
    """Print the tables."""
    rule = best_window(means)
    means = pd.concat([means, rule.assign(method="rolling").set_index("method", append=True)])
    base = rule["uncertainty_cost"].reindex(means.index.droplevel(-1)).to_numpy()
    means["change"] = 100 * (means["uncertainty_cost"] / base - 1)
    styles = {
        "uncertainty_cost": "{:,.0f}",
        "change": "{:+.1f}",
        "adequacy": "{:.4f}",
        "peak_adequacy": "{:.3f}",
        "uncovered_mw": "{:.1f}",
        "seconds": "{:.0f}",
    }
    for tau in (0.95, HIGH):
        for column, style in styles.items():
            table = means[column].xs(tau, level="tau").unstack("method")
            table = table.reindex([area for area in AREAS if area in table.index])
            table = table[[each for each in ("rolling", *ENTRIES) if each in table]]
            table.loc["mean, one zone"] = table.drop(ZONES, errors="ignore").mean()
            print(f"\n{column} at {tau}")
            print(table.to_string(float_format=style.format, na_rep="", index_names=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--areas", nargs="*", choices=AREAS, default=list(AREAS))
    parser.add_argument("--entries", nargs="*", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--first-half", action="store_true", help="for choosing defaults")
    given = parser.parse_args()
    try:
        run(given.data, given.out, given.areas, given.entries, given.seeds, given.first_half)
    except rl.InputError as error:
        raise SystemExit(f"Error: {error}") from error
    report(results(given.out))


if __name__ == "__main__":
    main()
