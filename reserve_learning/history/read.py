"""Read a history from files: find the forecasts, the actuals, and which belong together."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from reserve_learning.errors import InputError, unknown_name
from reserve_learning.history import pairing
from reserve_learning.history.history import History
from reserve_learning.history.pairing import SIDES
from reserve_learning.history.timing import Timing
from reserve_learning.names import listed, setting
from reserve_learning.reading import steps
from reserve_learning.reading.gate import Gate
from reserve_learning.reading.options import (
    OPTIONS,
    Options,
    as_plain,
    still_known,
    warn_of_differences,
)
from reserve_learning.reading.paths import Paths, find_files
from reserve_learning.reading.read_series import Catalog, check_row_filters, empty_series
from reserve_learning.reading.timed_table import Picks, SeriesByName, picked_names, sought_names
from reserve_learning.reading.timezones import HOUR, most_local
from reserve_learning.reading.totals import find_totals

_T = TypeVar("_T")
BySide: TypeAlias = _T | Mapping[str, _T] | None
_ROLES = {"forecast": "forecast", "actual": "actual", "imbalance": "actual", "features": "forecast"}
_PICKS = ("columns", "forecast_columns", "actual_columns")
_KEPT = (*OPTIONS, *_PICKS, "feature_columns")  # never a path or a target
_ROWS, _SERIES = 2000, 12  # the sample in which a shift is sought, so that this costs little
_LEAST_ROWS = 48
_CLEARLY_LESS = 0.7


def read_history(
    forecast: Paths | None = None,
    actual: Paths | None = None,
    *,
    imbalance: Paths | None = None,
    features: Paths | None = None,
    gate: Gate | str | None = None,
    gate_timezone: str | None = None,
    block_hours: int | None = None,
    timezone: BySide[str] = None,
    columns: Picks | None = None,
    forecast_columns: Picks | None = None,
    actual_columns: Picks | None = None,
    feature_columns: Picks | None = None,
    rows: Mapping[str, object] | None = None,
    time: BySide[str | Sequence[str]] = None,
    label: BySide[str] = None,
    date_order: BySide[str] = None,
    decimal: BySide[str] = None,
    missing: BySide[str | Sequence[str]] = None,
    unit: BySide[str] = None,
    duplicates: BySide[str] = None,
    sheet: BySide[str] = None,
    encoding: BySide[str] = None,
    reading: Mapping[str, Any] | None = None,
) -> History:
    """Read forecasts and actuals, convert them to MW, and align them.

    One file may hold both. Words such as "forecast" and "actual" in its headers, in a column
    or in its sheets' names then tell them apart; if none do, pick each side's columns. A series
    that only adds up others is set aside, unless it is picked by name.

    Args:
        forecast: A file, a folder, a glob, or a list of them.
        actual: Likewise. Leave it out if there are no actuals, or if ``forecast`` holds them.
        imbalance: Errors alone, in place of ``forecast`` and ``actual``. Positive is short.
        features: Further inputs that are known at the gate, such as weather, read as written.
        gate: Picks among the issues of forecasts and features, as in ``read_series``.
        gate_timezone: The clock of the gate, if not ``timezone``.
        block_hours: Reserves are set for blocks of so many hours, each by the gate of its start.
        timezone: The zone of times that name none, and of local calendar features.
        columns: The series to use from both sides, as in ``read_series``.
        forecast_columns: Takes the place of ``columns`` for the forecasts.
        actual_columns: Likewise for the actuals. Two lists whose names differ pair in order.
        feature_columns: The features to use; by default all.
        reading: The ``reading`` of an earlier history of such files. What was found in those
            settles what these leave open. A model's ``read_history`` passes its own.

    The other options are those of ``read_series``, except that ``unit`` defaults to ``header``.
    Each of them, and ``timezone``, may also be given by side: ``label={"actual": "end"}``.
    ``imbalance`` and ``features`` count as sides. ``time``, ``label``, ``unit`` and ``sheet``
    apply to the features only if they are given for that side.
    """
    given = {
        "timezone": timezone,
        "rows": rows,
        "time": time,
        "label": label,
        "date_order": date_order,
        "decimal": decimal,
        "missing": missing,
        "unit": unit,
        "duplicates": duplicates,
        "sheet": sheet,
        "encoding": encoding,
    }
    _check_sources(forecast, actual, imbalance, forecast_columns or actual_columns)
    closing = None if gate is None else Gate.parse(gate)
    picks = {"forecast": forecast_columns, "actual": actual_columns}
    sought = sought_names(columns, *picks.values())
    picked = [name for each in (columns, *picks.values()) for name in picked_names(each)]
    typed = as_plain(
        given
        | {"columns": columns, "feature_columns": feature_columns}
        | {f"{side}_columns": own for side, own in picks.items()}
    )
    known = still_known(reading or {}, typed)

    def read(*, keep_all: bool) -> tuple[History, bool]:
        notes: list[str] = []
        options = {
            side: _options_for(side, given, known, picks=sought, keep_all=keep_all)
            for side in (SIDES if imbalance is None else ["imbalance"])
        }
        if forecast is not None:
            catalogs, chosen = _find_sides(forecast, actual, options, picks, columns, notes)
        else:
            assert imbalance is not None
            catalogs = {"imbalance": Catalog(imbalance, options["imbalance"], notes)}
            chosen = {"imbalance": catalogs["imbalance"].picked(columns)}
        zone = most_local(each.timezone for each in options.values())
        clock = (
            gate_timezone or zone or most_local(each.zone for each in catalogs.values()) or "UTC"
        )
        if features is not None:
            own = _options_for("features", given, known, zone)
            catalogs["features"] = Catalog(features, own, notes)
            chosen["features"] = catalogs["features"].picked(feature_columns)
        check_row_filters(list(catalogs.values()))
        frames = {
            side: catalogs[side].read(series, _ROLES[side], closing, clock, block_hours)
            for side, series in chosen.items()
        }
        extra = {"features": frames.pop("features")} if features is not None else {}
        frames = _without_lone_series(frames, picked, reading is not None, notes)
        blank = _blank_series(frames, catalogs, reading is not None, notes)
        frames |= extra
        said = [catalogs[side].describe(frame, f"the {side} in ") for side, frame in frames.items()]
        narrowed = any(catalogs[side].narrowed for side in options)
        found = {side: catalogs[side].options.findings(_ROLES[side]) for side in frames}
        issued = [each for side in frames for each in catalogs[side].issued]
        del catalogs, chosen
        pa.default_memory_pool().release_unused()  # the files' text was as large as their numbers
        build = History if imbalance is None else History.from_imbalance
        history = build(**frames, timezone=zone, notes=dict.fromkeys(said + notes))
        history.reading = {"options": typed, "found": found}
        history.issued = pd.concat(issued) if issued else pd.Series()
        blank = [name for name in blank if name in history.series]
        return history.setting_aside(blank).without_totals(keep=picked), narrowed

    history, narrowed = read(keep_all=False)
    if narrowed and not sought:  # a model or a system may yet name one of the other series
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            history = history.with_spares(read(keep_all=True)[0])
    history.notes += tuple(_shift_notes(history))
    return history


def read_as_trained(
    given: Mapping[str, Any],
    provenance: Mapping[str, Any],
    timing: Timing,
    series: Sequence[str],
    read: Callable[[dict[str, Any], dict[str, Any]], History] | None = None,
) -> History:
    """Read files as a model's training files were; failing that, take its series by their names.

    Args:
        given: The arguments of ``read_history``. Those that are None are taken from training.
        read: Another reader. It gets the arguments, and those that it may ignore.
    """
    reading = provenance.get("reading", {})
    trained = reading.get("options") or provenance.get("config", {}).get("data", {})
    takes = _KEPT if read is None else [key for key in _KEPT if key in given]
    earlier = {k: trained[k] for k in takes if given.get(k) is None and trained.get(k) is not None}
    plain = {key: value for key, value in earlier.items() if key not in _PICKS}
    attempts = [plain]
    if "columns" in takes and all(given.get(key) is None for key in _PICKS):
        forecasts_only = {key: value for key, value in earlier.items() if key != "actual_columns"}
        attempts = [earlier, forecasts_only, plain, plain | {"columns": list(series)}]
    if "feature_columns" in earlier:  # the features may bear the model's names already
        attempts += [each | {"feature_columns": None} for each in attempts]
    rules = {
        "gate": timing.gate,
        "gate_timezone": timing.timezone,
        "block_hours": timing.block_hours,
        "reading": reading,
    }
    failures = []
    for used in (each for at, each in enumerate(attempts) if each not in attempts[:at]):
        try:
            options = {**given, **used}
            history = read(options, rules) if read else read_history(**(rules | options))
            history = history.select(series)
        except InputError as error:
            failures.append(error)
            continue
        if kept := [f"data.{key}={used[key]}" for key in used if used[key] is earlier.get(key)]:
            history.notes = (f"Read as in training: {', '.join(kept)}.", *history.notes)
        remedy = "If the files have changed for good, set that option, or train again."
        warn_of_differences(history.reading, provenance, history.forecast.index.asi8, remedy)
        history.reading = history.reading | {"as_trained": True}
        return history
    raise failures[0]


def _check_sources(
    forecast: Paths | None, actual: Paths | None, imbalance: Paths | None, side_picks: Picks | None
) -> None:
    if forecast is None and imbalance is None:
        raise InputError(
            "Reading a history needs data.forecast=FILE, with data.actual=FILE for what came "
            "about; or else data.imbalance=FILE, for the errors alone."
        )
    if imbalance is not None and (forecast is not None or actual is not None):
        raise InputError(
            "data.imbalance takes the place of data.forecast and data.actual. Give either it or "
            "them."
        )
    if imbalance is not None and side_picks:
        raise InputError(
            f"An imbalance has no forecast or actual columns: {setting('columns', '[A,B]')}."
        )


def _find_sides(
    forecast: Paths,
    actual: Paths | None,
    options: dict[str, Options],
    picks: dict[str, Picks | None],
    columns: Picks | None,
    notes: list[str],
) -> tuple[dict[str, Catalog], dict[str, SeriesByName]]:
    one_file = actual is None or find_files(forecast, []) == find_files(actual, [])
    by_sheet = options["forecast"].sheet != options["actual"].sheet
    if one_file and not by_sheet:
        # Its times are read once, as the forecast's. Each side keeps its own units.
        units = {k: v for k, v in options["actual"].known.items() if k.startswith("unit")}
        known = {**units, **options["forecast"].known}
        options["forecast"].known = options["actual"].known = known
    catalogs = dict.fromkeys(SIDES, Catalog(forecast, options["forecast"], notes))
    if not one_file or options["forecast"] != options["actual"]:
        catalogs["actual"] = Catalog(actual or forecast, options["actual"], notes)
    if not one_file:
        catalogs["actual"].series = pairing.joined_across_headers(catalogs["actual"].series)
    if one_file and not by_sheet:
        chosen = pairing.from_one_file(catalogs, picks, columns, actual is not None, notes)
    else:
        chosen = {s: pairing.one_side(catalogs[s], s, picks[s], columns, notes) for s in SIDES}
    if "actual" in chosen:
        chosen["actual"] = pairing.paired(chosen, picks, notes)
    return catalogs, chosen


def _options_for(
    side: str, given: dict[str, Any], known: dict[str, Any], zone: str | None = None, **more: Any
) -> Options:
    own: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, Mapping) and (name != "rows" or set(value) <= set(_ROLES)):
            if stray := [key for key in value if key not in _ROLES]:
                raise InputError(f"{name}: {unknown_name('side', stray[0], _ROLES)}")
            value = value.get(side)
        elif side == "features" and name in ("time", "label", "unit", "sheet"):
            value = None  # they describe the layout of other files
        own[name] = value
    own["unit"] = own["unit"] or ("MW" if side == "features" else "header")
    own["timezone"] = own["timezone"] or zone
    return Options(**own, **more, features=side == "features", known=known.get(side, {}))


def _without_lone_series(
    frames: dict[str, pd.DataFrame], picked: list[str], daily: bool, notes: list[str]
) -> dict[str, pd.DataFrame]:
    """Leave out totals and blank series that only one side has.

    In ``daily`` use, a series that only the actuals lack is blank there.
    """
    if len(frames) < 2:
        return frames
    kept = dict(frames)
    for side, other in (SIDES, SIDES[::-1]):
        lone = set(frames[side]) - set(frames[other])
        totals = find_totals(frames[side]) if lone - set(picked) else {}
        reasons = {name: f"is {total}" for name, total in totals.items() if name not in picked}
        reasons |= dict.fromkeys(empty_series(frames[side]), "has no values")
        for name in (name for name in reasons if name in lone):
            if kept[side].shape[1] > 1:
                kept[side] = kept[side].drop(columns=name)
                notes.append(f"Left out the {side} '{name}', which {reasons[name]}.")
    if daily and set(kept["actual"]) < set(kept["forecast"]):
        kept["actual"] = kept["actual"].reindex(columns=kept["forecast"].columns)
    return kept


def _blank_series(
    frames: dict[str, pd.DataFrame], catalogs: dict[str, Catalog], daily: bool, notes: list[str]
) -> list[str]:
    """List the series with no value on a side, which would turn every row into a gap."""
    empty = {side: empty_series(frame) for side, frame in frames.items()}
    if "imbalance" in frames and len(empty["imbalance"]) == frames["imbalance"].shape[1]:
        return []  # only the intervals to come
    if "actual" in frames and len(empty["actual"]) == frames["actual"].shape[1]:
        notes.append(f"{catalogs['actual'].where}: has no actual values yet.")
        del frames["actual"], empty["actual"]
    names = list(dict.fromkeys(name for side in empty.values() for name in side))
    if "forecast" in frames and set(frames["forecast"]) <= set(names):
        raise InputError(
            f"{catalogs['forecast'].where}: there are no values for {listed(names)}. Export it "
            f"again, or pick other series: {setting('columns', '[A,B]')}."
        )
    if names and not daily:
        notes.append(
            f"Left out {len(names)} series with no forecast or no actual at all: {listed(names)}."
        )
    return names


def _shift_notes(history: History) -> list[str]:
    """Say so if most series' errors would be clearly smaller with the actuals moved in time."""
    step = history.step.value
    if not history.has_forecasts or step > HOUR or len(history) < _LEAST_ROWS:
        return []
    middle = max(len(history) - _ROWS, 0) // 2
    sample = np.s_[middle : middle + _ROWS, :: (len(history.series) - 1) // _SERIES + 1]
    forecast, actual = history.forecast.iloc[sample], history.actual.iloc[sample]
    times, expected, outcome = forecast.index.asi8, forecast.to_numpy(), actual.to_numpy()

    def spreads(shift: int) -> np.ndarray:
        """Return the range of each series' central errors; a bias or a glitch does not count."""
        rows = np.minimum(np.searchsorted(times, times + shift), len(times) - 1)
        found = times[rows] == times + shift
        errors = [each[~np.isnan(each)] for each in (outcome[rows[found]] - expected[found]).T]
        return np.array(
            [
                np.ptp(np.quantile(e, [0.1, 0.9])) if len(e) >= _LEAST_ROWS else np.nan
                for e in errors
            ]
        )

    as_read = spreads(0)
    varying = as_read > 1e-6  # MW; averaging leaves less than this of no error
    if not varying.any():
        return []
    shifts = sorted({step, -step, *range(-12 * HOUR, 13 * HOUR, HOUR)} - {0}, key=abs)
    ratios = [np.nan_to_num(spreads(each)[varying] / as_read[varying], nan=1.0) for each in shifts]
    usual = np.median(ratios, axis=1)
    if usual.min() > _CLEARLY_LESS:
        return []
    shift = shifts[int(usual.argmin())]
    return [
        f"The errors would be {1 - usual.min():.0%} smaller with the actuals "
        f"{steps.describe_step(abs(shift))} {'earlier' if shift > 0 else 'later'}. Unless the "
        "forecasts lag or lead so, one side has another time zone or marks the ends of intervals: "
        f"{setting('timezone', '{actual:UTC}')} or {setting('label', '{actual:end}')}."
    ]
