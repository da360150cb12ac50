"""Read a MATPOWER case file as data. Nothing in it is run."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from reserve_learning.errors import InputError
from reserve_learning.grid.case import NO_LIMIT_MW, Case, Cost, only_takes_power, require_finite
from reserve_learning.grid.schema import as_names
from reserve_learning.names import listed

# The columns that a DC model uses, by their names in MATPOWER's manual, counted from zero.
_COLUMNS = {
    "bus": {"BUS_I": 0, "BUS_TYPE": 1, "PD": 2, "GS": 4, "BUS_AREA": 6},
    "gen": {"GEN_BUS": 0, "GEN_STATUS": 7, "PMAX": 8, "PMIN": 9},
    "branch": {"F_BUS": 0, "T_BUS": 1, "BR_X": 3, "RATE_A": 5, "RATE_B": 6, "RATE_C": 7}
    | {"TAP": 8, "SHIFT": 9, "BR_STATUS": 10},
}
# For each limit, the sign of the infinity that it may hold, and what stands in for that.
_UNLIMITED = {"PMAX": (1, NO_LIMIT_MW), "PMIN": (-1, -NO_LIMIT_MW)} | dict.fromkeys(
    ("RATE_A", "RATE_B", "RATE_C"), (1, 0.0)
)
_USED = ("version", "baseMVA", *_COLUMNS, "gencost")
_ISOLATED, _PIECEWISE, _POLYNOMIAL = 4, 1, 2
_ASSIGNMENT = re.compile(r"(?<![\w.])[A-Za-z]\w*\.(\w+)((?:\.\w+)*\s*[({].*?)?\s*=(?!=)\s*")
_CODE = re.compile(r"""(?:'[^']*'|"[^"]*"|[^%#])*""")

# The rows of a matrix: the line that each starts on, and its cells.
Matrix = list[tuple[int, list[str]]]


def parse_matpower(text: str) -> Case:
    """Parse the text of a case in MATPOWER's format, version 2."""
    fields = _fields(text)
    for name in ("baseMVA", *_COLUMNS):
        if name not in fields or not (fields[name] or name == "branch"):
            raise InputError(
                f"There is no mpc.{name}, or it is empty. Give a MATPOWER case of version 2, as "
                "savecase writes it."
            )
    line, cells = fields["baseMVA"][0]
    base_mva = _number(cells[0], line, "mpc.baseMVA")
    if base_mva <= 0:
        raise InputError(f"line {line}: mpc.baseMVA is {base_mva:g}. It must be above zero.")
    bus, gen, branch = (_table(fields[name], name) for name in _COLUMNS)
    _require_sound_buses(bus, gen, branch)

    live = bus.loc[bus["BUS_TYPE"] != _ISOLATED]
    running = (gen["GEN_STATUS"] > 0) & gen["GEN_BUS"].isin(live["BUS_I"])
    ends_live = branch[["F_BUS", "T_BUS"]].isin(live["BUS_I"].tolist()).all(axis=1)
    closed = (branch["BR_STATUS"] > 0) & ends_live
    unit_names = pd.Index([f"gen {row + 1}" for row in range(len(gen))])
    line_names = _line_names(branch)
    isolated = as_names(bus.loc[bus["BUS_TYPE"] == _ISOLATED, "BUS_I"])
    case = Case(
        buses=pd.DataFrame(
            {"area": as_names(live["BUS_AREA"]), "load_mw": (live["PD"] + live["GS"]).to_numpy()},
            index=as_names(live["BUS_I"]),
        ),
        units=_units(gen[running], unit_names[running]),
        lines=_lines(branch[closed], line_names[closed], base_mva),
        costs=_costs(fields.get("gencost", []), unit_names, running.to_numpy()),
        aliases=dict.fromkeys(isolated),
    )
    case.leave_out("bus", isolated, "marked as isolated")
    case.leave_out("unit", unit_names[~running], "out of service")
    case.leave_out("line", line_names[~closed], "out of service")
    if shunts := live["GS"].sum():
        case.notes.append(f"Shunts draw {shunts:,.4g} MW, which counts as load.")
    case.notes.append(
        "The DC model ignores losses, reactive power, voltage and angle limits, ramp rates and "
        "start-up costs."
    )
    if ignored := [f"mpc.{name}" for name in fields if name not in _USED]:
        case.notes.append(f"Ignored {listed(ignored, most=20)}.")
    return case


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line's number and code: no comments, and continued lines joined."""
    depth, start, pending = 0, 0, ""
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            continue
        code, continued, _ = _CODE.findall(line)[0].partition("...")
        start, pending = start if pending else number, f"{pending} {code}"
        if not continued:
            yield start, pending
            pending = ""


def _fields(text: str) -> dict[str, Matrix]:
    """Collect what is assigned to each field of the case. Unused fields are left empty."""
    fields: dict[str, Matrix] = {}
    name, opened = "", 0
    for line, code in _statements(text):
        while code.strip():
            if opened:
                body, closing, code = code.partition("]")
                if "=" in body:
                    raise InputError(f"line {opened}: mpc.{name} has no closing ']'. Add it.")
                rows = (row.replace(",", " ").split() for row in body.split(";"))
                fields[name] += [(line, cells) for cells in rows if cells]
                if code.strip()[:1] not in ("", ";", ","):
                    raise _computed(line, name)
                opened = 0 if closing else opened
            elif found := _ASSIGNMENT.search(code):
                name, code = found[1], code[found.end() :]
                fields[name] = []
                if name not in _USED:
                    continue
                if found[2] or (name not in ("version", "baseMVA") and not code.startswith("[")):
                    raise _computed(line, name)
                if code.startswith("["):
                    opened, code = line, code[1:]
                else:
                    value, _, code = code.partition(";")
                    fields[name] = [(line, [value.strip()])]
            else:
                break
    if opened:
        raise InputError(f"line {opened}: mpc.{name} has no closing ']'. Is the file cut short?")
    return fields


def _computed(line: int, name: str) -> InputError:
    return InputError(
        f"line {line}: mpc.{name} is computed by MATLAB code, which is not run here. Load the "
        "case in MATPOWER and write it out with savecase."
    )


def _number(cell: str, line: int, what: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"line {line}: {what} is '{cell}'. Give a finite number.")
    return value


def _table(rows: Matrix, name: str) -> pd.DataFrame:
    """Return a matrix's used columns, indexed by line. Only a limit may be infinite."""
    columns = _COLUMNS[name]
    width = max(len(rows[0][1]) if rows else 0, max(columns.values()) + 1)
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {line}: this row of mpc.{name} has {len(cells)} values where {width} are "
                "expected. Check for a missing value, or a comma used as a decimal mark."
            )
    table = pd.DataFrame(
        [[cells[position] for position in columns.values()] for _, cells in rows],
        index=[line for line, _ in rows],
        columns=list(columns),
    )
    for limit in table.columns.intersection(list(_UNLIMITED)):
        infinite = pd.to_numeric(table[limit], errors="coerce") == np.inf * _UNLIMITED[limit][0]
        table[limit] = table[limit].mask(infinite, str(_UNLIMITED[limit][1]))
    require_finite(table, f"mpc.{name}, line")
    return table.astype(float)


def _require_sound_buses(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame) -> None:
    numbers = bus["BUS_I"]
    for line, number in numbers[numbers.duplicated()].items():
        raise InputError(f"line {line}: bus {number:.0f} is listed twice. Renumber one.")
    for used in (gen["GEN_BUS"], branch["F_BUS"], branch["T_BUS"]):
        for line, number in used[~used.isin(numbers)].items():
            raise InputError(f"line {line}: bus {number:.0f} is not in mpc.bus. Add it there.")


def _line_names(branch: pd.DataFrame) -> pd.Index:
    """Name a line by its ends, such as "4-5"; a second line between them is "4-5/2"."""
    ends = zip(as_names(branch["F_BUS"]), as_names(branch["T_BUS"]), strict=True)
    names = pd.Series(["-".join(pair) for pair in ends], dtype=object)
    circuit = names.groupby(names).cumcount() + 1
    return pd.Index(names.where(circuit == 1, names + "/" + circuit.astype(str)))


def _units(gen: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    units = gen[["PMIN", "PMAX"]].set_axis(["p_min_mw", "p_max_mw"], axis=1).set_axis(names)
    units = units.mask(units >= NO_LIMIT_MW, np.inf).mask(units <= -NO_LIMIT_MW, -np.inf)
    return units.assign(bus=as_names(gen["GEN_BUS"]), dispatchable_load=only_takes_power(units))


def _lines(branch: pd.DataFrame, names: pd.Index, base_mva: float) -> pd.DataFrame:
    reactance = branch["BR_X"] * branch["TAP"].replace(0.0, 1.0)
    lines = {
        "from_bus": as_names(branch["F_BUS"]),
        "to_bus": as_names(branch["T_BUS"]),
        "susceptance_mw_per_rad": (base_mva / reactance).mask(reactance == 0, np.inf),
        "shift_deg": branch["SHIFT"],
        "rating_mw": branch["RATE_A"],
        "emergency_rating_mw": branch["RATE_C"].where(branch["RATE_C"] != 0, branch["RATE_B"]),
    }
    return pd.DataFrame({column: np.asarray(values) for column, values in lines.items()}, names)


def _costs(rows: Matrix, names: pd.Index, running: np.ndarray) -> dict[str, Cost]:
    if len(rows) not in (0, len(names), 2 * len(names)):
        raise InputError(
            f"line {rows[0][0]}: mpc.gencost has {len(rows)} rows for {len(names)} generators. "
            "Give one row for each."
        )
    costs: dict[str, Cost] = {}
    for (line, cells), name, used in zip(rows, names, running, strict=False):
        if not used:
            continue
        values = np.array([_number(cell, line, "a value of mpc.gencost") for cell in cells])
        model, count = (values[0], int(values[3])) if len(values) > 3 else (0, 0)
        needed = 2 * count if model == _PIECEWISE else count
        if model not in (_PIECEWISE, _POLYNOMIAL) or not 0 < needed <= len(values) - 4:
            raise InputError(
                f"line {line}: a row of mpc.gencost holds the model (1 or 2), two start and stop "
                "costs, a count n, and then n points or n coefficients. Correct this one."
            )
        data = values[4 : 4 + needed]
        costs[name] = data.reshape(-1, 2) if model == _PIECEWISE else Polynomial(data[::-1])
    return costs
