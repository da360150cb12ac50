"""How sure the differences in cost are, as they stand and at equal adequacy."""

from collections.abc import Iterable

from reserve_learning.report.blocks import Cell, Entry, Section, Table, amounts, with_intervals
from reserve_learning.report.ranking import Ranking


def differences_section(ranking: Ranking) -> Section:
    """Each row's cost less the reference's, with its interval."""
    rows, reference, unit = ranking.judged, ranking.study.reference, ranking.unit
    what = "Cost" if ranking.money else "Reserve"
    if len(rows) == 1:
        return Section("differences", "", [])

    def against(column: str) -> list[Cell]:
        cells = zip(rows.index, with_intervals(rows, column, "+"), strict=True)
        return [Cell("reference") if name == reference else cell for name, cell in cells]

    columns: dict[str, Iterable[Entry]] = {
        "Method": ranking.keys.values(),
        f"Difference as it stands\n{unit}, 95% CI": against("cost_difference"),
        **ranking.reliability(rows),
        f"{what} at equal adequacy\n{unit}": amounts(rows["matched_cost"]),
        f"Difference at equal adequacy\n{unit}, 95% CI": against("matched_difference"),
    }
    caption = (
        "A negative difference favours the method. Where its confidence interval includes zero, "
        "the test period cannot tell the two apart. For equal adequacy, each radius is moved after "
        "the fact until the target is just met, so that no method gains by having missed more. A "
        "learned method is put forward only if it then beats every simple rule that meets the "
        "target, beyond sampling error."
    )
    if ranking.money:
        caption += (
            " The cost of that move is estimated, by dispatching a sample of intervals again."
        )
    if rows["short"].any():
        caption += " Penalties for shortfall are included, and may outweigh all else."
    table = Table.of(f"{what} less that of {reference}", columns, caption, "results")
    return Section("differences", f"{what} differences", [table])
