"""Count what the feed checks find in sound data, and list it, to be looked at.

    python scripts/count_feed_findings.py DATA

Each folder with a forecast and an actual, or an imbalance, is checked as by a model that was
trained on its first half. The built-in data are checked too.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import reserve_learning as rl
from reserve_learning.history.feed import FeedChecks


def histories(root: Path) -> Iterator[tuple[str, rl.History]]:
    """The data sets under ``root``, then the built-in ones."""
    for folder in sorted(each for each in root.rglob("*") if each.is_dir()):
        files = {file.name.split(".")[0]: file for file in folder.glob("*.csv*")}
        sides = {side: files[side] for side in ("forecast", "actual", "imbalance") if side in files}
        if sides:
            yield folder.relative_to(root).as_posix(), rl.read_history(**sides)
    yield "RTS-GMLC", rl.rts_gmlc_history()
    yield "synthetic", rl.synthetic_history()


def main(root: Path) -> None:
    """Print each finding, then a row for each data set."""
    table = {}
    for name, history in histories(root):
        generation = np.array(
            [each.startswith(("wind", "solar", "hydro")) for each in history.series]
        )
        half = history.forecast.index[len(history) // 2]
        found = FeedChecks.measure(history, generation, half)(history)
        for each in found.findings:
            rows = slice(each.start, each.end - history.step)
            sides = (side.loc[rows, each.series] for side in (history.forecast, history.actual))
            forecast, actual = (f"{side.min():,.0f} to {side.max():,.0f}" for side in sides)
            print(
                f"{name}, {each.series}, {each.start:%Y-%m-%d %H:%M}, {each.rows} rows: "
                f"{each.kind}, {'left out' if each.left_out else 'kept'}; "
                f"forecast {forecast}, actual {actual} MW"
            )
        table[name] = {
            "rows": len(history),
            "rows left out": int(found.left_out.any(axis=1).sum()),
            "spells left out": sum(each.left_out for each in found.findings),
            "spells kept": sum(not each.left_out for each in found.findings),
        }
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
