"""A study's tables as CSV files."""

from pathlib import Path

from reserve_learning.model.schedule import by_zone
from reserve_learning.outputs import write_csv
from reserve_learning.study.evaluation import INCUMBENT
from reserve_learning.study.results import Study


def write_tables(study: Study, out: Path) -> None:
    """Write ``results.csv``, and the tables behind it."""
    for name, evaluation in study.judged.items():
        write_csv(out / "schedules" / f"{name}.csv", by_zone(evaluation.margins))
    if study.incumbent is None:  # an earlier run's would pass for this one's
        (out / "schedules" / f"{INCUMBENT}.csv").unlink(missing_ok=True)
    write_csv(out / "adequacy.csv", study.breakdown)
    write_csv(out / "frontier.csv", study.frontier)
    write_csv(out / "zones.csv", study.table("zones"))
    on_network = len(study.table("buses")) > 0
    for name in ("lines", "limits", "buses"):
        if on_network:
            write_csv(out / f"{name}.csv", study.table(name))
        else:  # an earlier run's table would pass for this one's
            (out / f"{name}.csv").unlink(missing_ok=True)
    if study.rows[0].shed is None:
        (out / "shed.csv").unlink(missing_ok=True)
    else:
        shed = study.table("shed")
        write_csv(out / "shed.csv", shed.assign(limits=shed["limits"].map("; ".join)))
    write_csv(out / "results.csv", study.results)
