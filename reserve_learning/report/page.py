"""The report: one HTML page that holds all that it shows, and runs no script."""

from collections.abc import Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from reserve_learning.outputs import write_file
from reserve_learning.report.ranking import Ranking
from reserve_learning.report.sections.answer import summary, verdict
from reserve_learning.report.sections.data import inputs_section, scope
from reserve_learning.report.sections.frontier import frontier_section
from reserve_learning.report.sections.methods import fits_section
from reserve_learning.report.sections.misses import differences_section, misses_section
from reserve_learning.report.sections.requirements import bands_section
from reserve_learning.report.sections.sets import shapes_section
from reserve_learning.report.sections.zones import network_section, zones_section
from reserve_learning.study.metrics import REPLICATES
from reserve_learning.study.results import Study

_SECTIONS = (
    frontier_section,
    bands_section,
    misses_section,
    differences_section,
    zones_section,
    network_section,
    shapes_section,
    fits_section,
    inputs_section,
)


def write_report(
    study: Study,
    path: str | Path,
    *,
    money: bool = True,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    config: str = "",
) -> None:
    """Write the page for a comparison, a single method or a backtest.

    Args:
        money: False where the cost is just the total MW; then no cost or price is shown.
        notes: What was read, assumed or left out.
        warnings: Why the results deserve less trust, beyond the study's own cautions.
        config: The resolved settings, as YAML.
    """
    ranking = Ranking(study, money)
    headline, paragraphs = verdict(ranking)
    sections = [make(ranking) for make in _SECTIONS]
    environment = Environment(
        loader=PackageLoader("reserve_learning", "report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["breakable"] = _breakable
    page = environment.get_template("page.html").render(
        scope=scope(ranking),
        passed=bool(ranking.passing),
        headline=headline,
        paragraphs=paragraphs,
        cautions=study.warnings,
        summary=summary(ranking),
        sections=[section for section in sections if section.blocks],
        notes=notes,
        warnings=warnings,
        config=config,
        replicates=f"{REPLICATES:,}",
        provenance=study.main[ranking.featured].model.provenance,
    )
    write_file(path, page.encode(errors="replace"))  # a file's name may not be valid Unicode


def _breakable(name: str) -> Markup:
    """The name, escaped, with leave to wrap after each underscore."""
    return Markup("_<wbr>").join(name.split("_"))
