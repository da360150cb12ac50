"""A study's results, and a sweep's, as text for a terminal."""

import textwrap
from pathlib import Path

import pandas as pd

from reserve_learning.report.ranking import Ranking, way_of
from reserve_learning.report.verdict import against_incumbent, choice, replay_cautions, runner_up
from reserve_learning.report.words import rules_in_words, study_in_words
from reserve_learning.study.scorecard import level_key

_WIDTH = 100
_RULES = ["tau_up", "tau_down", "max_uncovered_mw"]
_FORMATS = {
    "cost": ",.0f",
    "uncertainty_cost": ",.0f",
    "saving": ".2%",
    "reserve_mw": ",.0f",
    "shortfall_mw": ",.1f",
    "coverage": ".3f",
    "adequacy": ".3f",
    "adequacy_up": ".3f",
    "adequacy_down": ".3f",
    "finer_adequacy": ".3f",
    "peak_adequacy": ".3f",
    "uncovered_mw": ",.2f",
    "matched_cost": ",.0f",
    "needed_mw": ",.0f",
    "service": ".3f",
    "unserved_mw": ",.2f",
    "realised_cost": ",.0f",
    "above_foresight": ",.0f",
}


def results_table(ranking: Ranking) -> str:
    """A row for each method and for the incumbent, with only the columns that say something."""
    study, results = ranking.study, ranking.results
    several, model = len(study.judged) > 1, ranking.shown.model
    styles = _formats(results)

    def shown(column: str, like: str | None = None) -> pd.Series:
        return results[column].map(lambda value: _number(value, styles[like or column]))

    def with_interval(column: str, like: str | None = None) -> pd.Series:
        if f"{column}_low" not in results:
            return shown(column, like)
        low, high = (shown(f"{column}_{end}", like or column) for end in ("low", "high"))
        return shown(column, like) + (" [" + low + ", " + high + "]").where(low != "", "")

    levels = [level_key(column) for column in ranking.levels]
    table = {"method": results["method"]} | {key: results[key].map("{:g}".format) for key in levels}
    if ranking.money:
        table |= {"cost $/h": shown("cost"), "uncertainty $/h": shown("uncertainty_cost")}
    if several:
        table["saving"] = shown("saving")
    table["reserve MW"] = shown("reserve_mw")
    if ranking.money or results["short"].any():
        table["shortfall MW"] = shown("shortfall_mw")
    if ranking.shows_coverage:
        table["coverage"] = shown("coverage")
    for name, column in {
        "adequacy": "adequacy",
        "up": "adequacy_up",
        "down": "adequacy_down",
    }.items():
        table[name] = (with_interval if column in ranking.levels else shown)(column)
    if "finer_adequacy" in results:
        table["at the actuals' step"] = shown("finer_adequacy")
    table |= {"at peak": shown("peak_adequacy"), "uncovered MW": shown("uncovered_mw")}

    more = {"method": results["method"]}
    if len(study.main) > 1:
        more[f"{ranking.unit} at equal adequacy"] = shown("matched_cost")
        more[f"less {study.reference}"] = with_interval("matched_difference", "cost")
    if "needed_mw" in results:
        more["MW at the incumbent's adequacy"] = with_interval("needed_mw")
    if len(study.folds) > 1:
        months = study.breakdown.query("by == 'month'").groupby("method")["adequacy"].min()
        more |= {
            "worst month": results["method"].map(months).map("{:.3f}".format),
            "mean miss MW": shown("mean_exceedance_mw", "reserve_mw"),
            "largest MW": shown("max_exceedance_mw", "reserve_mw"),
            "longest run h": results["longest_miss_hours"].map("{:g}".format),
        }
    main = (results["tau"] == study.tau) & (pd.DataFrame(more) != "").sum(axis=1).gt(1)
    tables = [table, {name: column[main] for name, column in more.items()}][: 1 + main.any()]
    if "service" in results:
        replayed = {
            "service": with_interval("service"),
            **{way_of(c): with_interval(c, "service") for c in ranking.levels if "service_" in c},
            "unserved MW": shown("unserved_mw"),
            "realised $/h": shown("realised_cost"),
            "above foresight": shown("above_foresight"),
        }
        kept = ["method", *levels, *["reserve MW", "shortfall MW"] * ranking.by_replay]
        replayed = {name: table[name] for name in kept} | replayed
        tables = [replayed] if ranking.on_service else [*tables, replayed]
    first = ranking.main.loc[ranking.sharer or ranking.featured]
    note = (
        f"{first['test_rows']:,} test rows; {first['calibration']} calibration on "
        f"{first['calibrate_on']}. Brackets hold 95% intervals. "
        + "Up, down and at peak are adequacies too; peak is the top tenth of forecast net load. "
        * (pd.notna(first["peak_adequacy"]) and tables[0] is table)
        + f"Saving is against {study.reference}, and blank with shortfall. "
        * (several and tables[0] is table)
        + rules_in_words(model)
    )
    note = f"{note.rstrip()} {study_in_words(study)}"
    if "service" in results:
        note = f"{note.rstrip()} {replay_cautions(ranking)}"
    return "\n\n".join([*map(_aligned, tables), textwrap.fill(note, _WIDTH)])


def answer(ranking: Ranking, models: Path | None) -> str:
    """The verdict, and which model to use: a file of the folder ``models``, if they were saved."""
    said = [choice(ranking) if ranking.by_replay else f"{choice(ranking)} {runner_up(ranking)}"]
    if ranking.study.incumbent is not None:
        said.insert(0, " ".join(against_incumbent(ranking)))
    use = "To predict, use" if ranking.passing else "Nearest to the target is"
    lines = "\n\n".join(textwrap.fill(text, _WIDTH) for text in said)
    lines = lines.replace("\N{MINUS SIGN}", "-")  # not every terminal's encoding has it
    name = ranking.featured
    model = f"model={models / f'{name}.safetensors'}" if models else f"models[{name!r}]"
    return f"{lines}\n{use} {model}"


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
    for name, style in _formats(summary).items():
        if f"{name}_mean" not in summary:
            continue
        table[name] = pd.Series(
            _number(mean, style) + ("" if pd.isna(spread) else f" +- {spread:{style}}")
            for mean, spread in zip(summary[f"{name}_mean"], summary[f"{name}_std"], strict=True)
        )
    return _aligned(table)


def _formats(results: pd.DataFrame) -> dict[str, str]:
    """The format of each figure. Shares get a digit more where a level is near one."""
    high = results.filter(["tau", "tau_up", "tau_down"]).max(axis=None) > 0.98
    return {name: ".4f" if high and style == ".3f" else style for name, style in _FORMATS.items()}


def _number(value: float, style: str) -> str:
    """The value in that format, or nothing for a blank."""
    return "" if pd.isna(value) else format(value, "z" + style)


def _aligned(table: dict[str, pd.Series]) -> str:
    """Columns of text, padded under their headings. One with no text is left out."""
    columns = []
    for name, cells in table.items():
        texts = [name, *cells]
        width = max(map(len, texts))
        padded = [text.ljust(width) if name == "method" else text.rjust(width) for text in texts]
        columns += [padded] * any(cells)
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
