"""The report: one HTML page that holds all that it shows, and runs no script."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from reserve_learning.report.ranking import Ranking
from reserve_learning.report.sections.answer import summary
from reserve_learning.report.sections.data import data_section, scope
from reserve_learning.report.sections.differences import differences_section
from reserve_learning.report.sections.frontier import frontier_section
from reserve_learning.report.sections.methods import methods_section
from reserve_learning.report.sections.misses import misses_section
from reserve_learning.report.sections.network import network_section
from reserve_learning.report.sections.requirements import requirements_section
from reserve_learning.report.sections.service import service_section, service_summary
from reserve_learning.report.sections.sets import sets_section
from reserve_learning.report.sections.zones import zones_section
from reserve_learning.report.templates import render, write_page
from reserve_learning.report.verdict import service_verdict, verdict
from reserve_learning.study.metrics import REPLICATES, RESCALED_REPLICATES

_SECTIONS = (
    differences_section,
    frontier_section,
    requirements_section,
    misses_section,
    service_section,
    zones_section,
    network_section,
    sets_section,
    methods_section,
    data_section,
)
# The others take each zone's margin for the measure of success.
_BY_REPLAY = (service_section, zones_section, network_section, methods_section, data_section)


def write_report(
    ranking: Ranking,
    path: str | Path,
    *,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    config: str = "",
) -> None:
    """Write the page for a comparison, a single method or a backtest.

    Args:
        notes: What was read, assumed or left out.
        warnings: Why the results deserve less trust, beyond the study's own.
        config: The resolved settings, as YAML.
    """
    sections = [make(ranking) for make in (_BY_REPLAY if ranking.by_replay else _SECTIONS)]
    write_page(
        path,
        "page.html",
        **_opening(ranking, warnings),
        sections=[section for section in sections if section.blocks],
        notes=notes,
        config=config,
        replicates=f"{REPLICATES:,}",
        rescaled=f"{RESCALED_REPLICATES:,}",
        provenance=ranking.study.main[ranking.featured].model.provenance,
    )


def notebook_view(ranking: Ranking, warnings: Sequence[str]) -> str:
    """The opening of the report, as HTML whose styles reach nothing around it."""
    return render("notebook.html", **_opening(ranking, warnings))


def _opening(ranking: Ranking, warnings: Sequence[str]) -> dict[str, Any]:
    headline, paragraphs = (service_verdict if ranking.by_replay else verdict)(ranking)
    return {
        "scope": scope(ranking),
        "passed": bool(ranking.passing),
        "headline": headline,
        "paragraphs": paragraphs,
        "study_warnings": ranking.study.warnings,
        "warnings": warnings,
        "summary": (service_summary if ranking.by_replay else summary)(ranking),
    }
