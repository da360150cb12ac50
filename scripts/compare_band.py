"""Set an outside band against our method, and against ours with the band as a feature.

    python scripts/compare_band.py FOLDER --timezone Europe/Brussels

The folder holds forecast.csv, actual.csv and band.csv, which may be compressed. There is one
series, and the band has its columns NAME_p10 and NAME_p90. All three are backtested on the second
half of the rows, and then moved to the same adequacy in each direction.
"""

import argparse
from pathlib import Path

import numpy as np

import reserve_learning as rl
from reserve_learning.study.metrics import Resamples, central

BAND = rl.Method.named(
    "rolling_percentile",
    quantiles={"_target_": "reserve_learning.sets.quantiles.band.Band"},
    recent_errors=False,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--timezone")
    parser.add_argument("--level", type=float, default=0.975, help="in each direction")
    options = parser.parse_args()
    forecast, actual, band = (options.folder / f"{n}.csv*" for n in ("forecast", "actual", "band"))
    plain = rl.read_history(forecast, actual, timezone=options.timezone)
    (name,) = plain.series
    features = rl.read_series(band, timezone=options.timezone).reindex(plain.forecast.index)
    lower, upper = features[f"{name}_p10"], features[f"{name}_p90"]
    features["width"] = upper - lower
    informed = rl.History(plain.forecast, plain.actual, features=features, timezone=plain.timezone)

    program = rl.zonal_program(rl.megawatts_system(plain.series))
    keys = {"tau_up": options.level, "tau_down": options.level, "calibration": "online"}
    runs = [
        (informed, {"the band, calibrated": BAND}),
        (plain, {"ours": "contextual_polytope"}),
        (informed, {"ours, given the band": "contextual_polytope"}),
    ]
    found = {}
    for history, methods in runs:
        found |= rl.backtest(history, program, methods, report=False, **keys).evaluations
    first = next(iter(found.values()))
    times = first.intervals.index
    if not all(each.intervals.index.equals(times) for each in found.values()):
        raise SystemExit("The three were not tested on the same rows. Fill the band's gaps.")

    happened = plain.actual[name][times]
    print(
        f"{len(times):,} test rows, from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}. As "
        f"published, the band is {features['width'][times].mean():,.0f} MW wide, and holds "
        f"{(happened <= upper[times]).mean():.1%} up and {(happened >= lower[times]).mean():.1%} "
        "down.\n"
    )
    print(f"| method | MW | up | down | MW at {options.level:.1%} each way | less the band's |")
    print("| --- |" + " ---: |" * 5)
    resamples = Resamples(len(times), plain.step, 0)
    base = first.matched_cost(resamples)
    for label, each in found.items():
        row, matched = each.summary(), each.matched_cost(resamples)
        change = matched / base - 1
        low, high = central(change[1:])
        versus = f"{change[0]:+.1%} ({low:+.1%} to {high:+.1%})" if np.any(change) else ""
        print(
            f"| {label} | {row['reserve_mw']:,.0f} | {row['adequacy_up']:.1%} | "
            f"{row['adequacy_down']:.1%} | {matched[0]:,.0f} | {versus} |"
        )


if __name__ == "__main__":
    main()
