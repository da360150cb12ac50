"""Take the tables out of pandapower's JSON and Excel files, as plain data.

pandapower's own loaders import whichever modules a file names, and build objects from them. These
do neither: controllers and other objects stay text, which the import then reports as ignored.
"""

import json
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import pandas as pd

from reserve_learning.errors import InputError

_REMEDY = "Save the net with pandapower.to_json or pandapower.to_excel."


def parse_json(text: str) -> dict[str, Any]:
    """Return the tables and the plain values of a net that ``pandapower.to_json`` wrote."""
    try:
        content = json.loads(text)
        content = content.get("_object", content)
        content = json.loads(content) if isinstance(content, str) else content
        net = {name: _decoded(item) for name, item in content.items()}
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON ({error.msg}). {_REMEDY}") from error
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"This JSON is not a pandapower net. {_REMEDY}") from error
    return _with_buses(net)


def read_excel(path: Path) -> dict[str, Any]:
    """Return the tables and the plain values of a net that ``pandapower.to_excel`` wrote."""
    try:
        sheets = pd.read_excel(
            path, None, index_col=0, engine="openpyxl", keep_default_na=False, na_values=[""]
        )
    except (BadZipFile, ParseError, KeyError, ValueError, OSError) as error:
        raise InputError(f"This is not an Excel workbook ({error}). {_REMEDY}") from error
    net = {
        name: sheet.dropna(how="all").rename(columns=lambda column: str(column).strip().lower())
        for name, sheet in sheets.items()
        if name != "dtypes"
    }
    parameters = net.pop("parameters", pd.DataFrame())
    if "parameter" in parameters.columns:
        net |= parameters["parameter"].to_dict()
    elif len(parameters):
        net |= parameters.iloc[0].to_dict()
    return _with_buses(net)


def _decoded(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    if item.get("_class") != "DataFrame":
        return item.get("_object") if item.get("_module") == "numpy" else None
    table = json.loads(item["_object"])
    if item.get("orient") == "split":
        return pd.DataFrame(table["data"], index=table["index"], columns=table["columns"])
    return pd.DataFrame(table)


def _with_buses(net: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"There is no table 'bus', so this is not a pandapower net. {_REMEDY}")
    return net
