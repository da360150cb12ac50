"""Time the default ``compare`` against another installation's, such as that of a release.

    git worktree add ../released f69c47f && make -C ../released install
    python scripts/benchmark_compare.py ../released/.venv/bin/reserve-learning

After a run of each that fills the caches, they run at once on one core, ours twice for each of the
other's runs. So a change in the machine's speed reaches both alike. This needs Linux.
"""

import argparse
import os
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

TARGET = 0.5  # of the other's time


def run(command: Path) -> tuple[float, float]:
    """The CPU seconds and peak MB of one ``compare``."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [command.absolute(), "compare", "out=out"],
            cwd=folder,
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"'{command} compare' failed. Run it to see why.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the other installation's reserve-learning")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not options.other.is_file() or options.rounds < 1:
        parser.error("give the path of a reserve-learning command, and at least one round")
    own = Path(sys.executable).with_name("reserve-learning")
    for command in (own, options.other):
        run(command)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| seconds | peak MB | other's seconds | peak MB | ratio |\n|" + " ---: |" * 5)
    ratios = []
    for _ in range(options.rounds):
        with ThreadPoolExecutor() as pool:
            beside = pool.submit(run, options.other)
            ours, memory = map(statistics.mean, zip(run(own), run(own), strict=True))
            other, its_memory = beside.result()
        ratios.append(ours / other)
        cells = f"{ours:.1f} | {memory:.0f} | {other:.1f} | {its_memory:.0f} | {ratios[-1]:.3f}"
        print(f"| {cells} |", flush=True)
    ratio = statistics.median(ratios)
    print(f"\nMedian ratio {ratio:.3f}; target {TARGET}, {'met' if ratio <= TARGET else 'MISSED'}.")


if __name__ == "__main__":
    main()
