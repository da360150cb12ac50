"""The pages' templates and style sheet. A page holds all that it shows, and runs no script."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from reserve_learning.outputs import write_file


def write_page(path: str | Path, template: str, **values: Any) -> None:
    """Save a template, filled in."""
    page = render(template, **values)
    write_file(path, page.encode(errors="replace"))  # a file's name may not be valid Unicode


def render(template: str, **values: Any) -> str:
    """Fill in a template of this folder, escaping every value."""
    environment = Environment(
        loader=PackageLoader("reserve_learning.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["breakable"] = _breakable
    return environment.get_template(template).render(values)


def _breakable(name: str) -> Markup:
    """The name, escaped, with leave to wrap after each underscore."""
    return Markup("_<wbr>").join(name.split("_"))
