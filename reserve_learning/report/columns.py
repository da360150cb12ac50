"""Figures in columns of text."""

import pandas as pd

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
    "peak_adequacy": ".3f",
    "uncovered_mw": ",.2f",
    "matched_cost": ",.0f",
    "needed_mw": ",.0f",
    "service": ".3f",
    "unserved_mw": ",.2f",
    "realised_cost": ",.0f",
    "above_foresight": ",.0f",
}


def formats(results: pd.DataFrame) -> dict[str, str]:
    """The format of each figure. Shares get a digit more where a level is near one."""
    high = results.filter(["tau", "tau_up", "tau_down"]).max(axis=None) > 0.98
    return {name: ".4f" if high and style == ".3f" else style for name, style in _FORMATS.items()}


def number(value: float, style: str) -> str:
    """The value in that format, or nothing for a blank."""
    return "" if pd.isna(value) else format(value, "z" + style)


def aligned(table: dict[str, pd.Series]) -> str:
    """Columns of text, padded under their headings. One with no text is left out."""
    columns = []
    for name, cells in table.items():
        texts = [name, *cells]
        width = max(map(len, texts))
        padded = [text.ljust(width) if name == "method" else text.rjust(width) for text in texts]
        columns += [padded] * any(cells)
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
