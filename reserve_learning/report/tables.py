"""Results as text, for a terminal."""

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from reserve_learning.study.results import Study

FORMATS = {
    "cost": ",.0f",
    "uncertainty_cost": ",.0f",
    "saving": ".2%",
    "reserve_mw": ",.0f",
    "shortfall_mw": ",.1f",
    "coverage": ".3f",
    "adequacy": ".3f",
}


def results_table(study: "Study", money: bool) -> str:
    """A row for each method. ``money`` is False where the cost is just the total MW."""
    results = study.results

    def shown(column: str, style: str | None = None) -> pd.Series:
        return results[column].map(lambda value: number(value, style or FORMATS[column]))

    def with_interval(column: str, style: str) -> pd.Series:
        low, high = (shown(f"{column}_{end}", style) for end in ("low", "high"))
        return shown(column, style) + " [" + low + ", " + high + "]"

    table = {"method": results["method"], "tau": shown("tau", "g")}
    if money:
        table |= {"cost $/h": shown("cost"), "uncertainty $/h": shown("uncertainty_cost")}
    table |= {
        "saving": shown("saving"),
        "reserve MW": shown("reserve_mw"),
        "shortfall MW": shown("shortfall_mw"),
        "coverage [95% CI]": with_interval("coverage", ".3f"),
        "adequacy": shown("adequacy"),
    }
    if len(study.main) == 1:
        del table["saving"]
    text = aligned(table)
    if len(study.folds) > 1:
        months = study.breakdown.query("by == 'month'").groupby("method")["adequacy"].min()
        misses = {
            "method": results["method"],
            f"cost less {study.reference} [95% CI]": with_interval("cost_difference", ",.0f"),
            "worst month": results["method"].map(months).map("{:.3f}".format),
            "mean miss MW": shown("mean_exceedance_mw", ",.0f"),
            "largest MW": shown("max_exceedance_mw", ",.0f"),
            "longest run h": shown("longest_miss_hours", "g"),
        }
        main = results["tau"] == study.tau
        text += "\n\n" + aligned({name: column[main] for name, column in misses.items()})
    first = results.iloc[0]
    against = f" Saving is against {study.reference}, and blank with shortfall."
    return (
        f"{text}\n\n{first['test_rows']:,} test rows; {first['calibration']} calibration on "
        f"{first['calibrate_on']}.{against if 'saving' in table else ''}"
    )


def number(value: float, style: str) -> str:
    """The value in that format, or nothing for a blank."""
    return "" if pd.isna(value) else format(value, "z" + style)


def aligned(table: dict[str, pd.Series]) -> str:
    """Columns of text, padded under their headings."""
    columns = []
    for name, cells in table.items():
        texts = [name, *cells]
        width = max(map(len, texts))
        columns.append([t.ljust(width) if name == "method" else t.rjust(width) for t in texts])
    return "\n".join("  ".join(row) for row in zip(*columns, strict=True))
