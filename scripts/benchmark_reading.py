"""Measure the CPU time and peak memory of reading a forecast and an actual file.

Each read runs in a fresh process. The largest case needs 2 GB of disk and 6 GB of memory.

    python scripts/benchmark_reading.py [CASE ...]
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from reserve_learning.history.read import read_history

CASES = {  # rows, series, step, style
    "usual": (35_040, 15, "1h", "clean"),
    "rows-x10": (350_400, 15, "15min", "clean"),
    "series-x10": (35_040, 150, "1h", "clean"),
    "portal": (35_040, 15, "1h", "portal"),
    "portal-x10": (350_400, 15, "15min", "portal"),
    "long": (35_040, 15, "1h", "long"),
    "long-x10": (350_400, 15, "15min", "long"),
    "ten-years": (1_051_200, 100, "5min", "clean"),
}
ZONE = "Europe/Berlin"


def write(path: Path, rows: int, series: int, step: str, style: str, seed: int) -> float:
    """Write one file, and return the sum of its values."""
    times = pd.date_range("2015-01-01", periods=rows, freq=step, tz="UTC")
    values = np.random.default_rng(seed).uniform(0, 5000, (series, rows)).round(1)
    names = [f"zone {number}" for number in range(series)]
    stamps = np.datetime_as_string(times.tz_localize(None).to_numpy(), "s", timezone="UTC")
    if style == "clean":
        pyarrow.csv.write_csv(pa.table([stamps, *values], ["time", *names]), path)
    elif style == "long":
        columns = [np.tile(stamps, series), np.repeat(names, rows), values.ravel()]
        pyarrow.csv.write_csv(pa.table(columns, ["time", "zone", "value"]), path)
    else:  # local times, semicolons, decimal commas, a title and a footer
        frame = pd.DataFrame(values.T, times.tz_convert(ZONE).strftime("%d.%m.%Y %H:%M"), names)
        text = frame.to_csv(sep=";", decimal=",", index_label="Datum")
        path.write_text(f"Netzlast\n\n{text}\nEnde des Berichts\n", encoding="utf-8-sig")
    return float(values.sum())


def peak_mb() -> float:
    """Return this process's own peak memory. Linux only."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def read(paths: list[Path]) -> tuple[float, float, float]:
    """Return CPU seconds, peak MB beyond the imports, and the sum of the errors."""
    before, start = peak_mb(), time.process_time()
    history = read_history(*paths, timezone=ZONE)
    seconds, megabytes = time.process_time() - start, peak_mb() - before
    return seconds, megabytes, float(history.errors.sum().sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    cases = parser.parse_args().cases or list(CASES)
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join(CASES)}")
    print("| case | intervals | series | MB in two files | CPU seconds | peak MB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    context = multiprocessing.get_context("spawn")
    for case in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            paths = [Path(folder, name) for name in ("forecast.csv", "actual.csv")]
            forecast, actual = (
                pool.submit(write, path, *CASES[case], seed).result()
                for seed, path in enumerate(paths)
            )
            seconds, megabytes, total = pool.submit(read, paths).result()
            size = sum(path.stat().st_size for path in paths) / 2**20
        np.testing.assert_allclose(total, actual - forecast, atol=0.05)
        rows, series = CASES[case][:2]
        print(
            f"| {case} | {rows:,} | {series} | {size:,.0f} | {seconds:.2f} | {megabytes:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
