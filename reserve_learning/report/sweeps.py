"""A sweep's results, combined over seeds."""

import pandas as pd

from reserve_learning.report.columns import aligned, formats, number

_RULES = ["tau_up", "tau_down", "max_uncovered_mw"]


def over_seeds(results: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean and standard deviation of each figure, for each method and swept setting."""
    by = list(dict.fromkeys([*keys, "method", "tau", *results.columns.intersection(_RULES)]))
    figures = [name for name in results.select_dtypes("number") if name not in (*by, "seed")]
    groups = results.groupby(by, sort=False, dropna=False)
    summary = groups[figures].agg(["mean", "std"])
    summary.columns = [f"{name}_{statistic}" for name, statistic in summary.columns]
    # A mean over only the runs without shortfall would flatter a method.
    summary.loc[groups["saving"].count() < groups.size(), ["saving_mean", "saving_std"]] = None
    summary.insert(0, "runs", groups.size())
    return summary.reset_index()


def sweep_table(summary: pd.DataFrame) -> str:
    """The main figures of ``over_seeds``, each as mean +- standard deviation."""
    settings = summary.loc[:, :"runs"]
    if "tau_up" in settings:  # then tau is only the joint level that follows
        settings = settings.assign(tau=settings["tau"].where(settings["tau_up"].isna()))
    table = {name: cells.astype(str).where(cells.notna(), "") for name, cells in settings.items()}
    for name, style in formats(summary).items():
        if f"{name}_mean" not in summary:
            continue
        table[name] = pd.Series(
            number(mean, style) + ("" if pd.isna(spread) else f" +- {spread:{style}}")
            for mean, spread in zip(summary[f"{name}_mean"], summary[f"{name}_std"], strict=True)
        )
    return aligned(table)
