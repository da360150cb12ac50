"""The operator's rules that a model is fitted, calibrated and used under."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from reserve_learning.calibration.quantile import check_tau
from reserve_learning.dispatch.unit_program import UnitProgram
from reserve_learning.errors import InputError, unknown_name
from reserve_learning.grid.ties import Ties
from reserve_learning.history.history import History
from reserve_learning.history.timing import Timing
from reserve_learning.instantiate import known_keys
from reserve_learning.layer.program import RobustProgram
from reserve_learning.reading.gate import Gate
from reserve_learning.settlement.arithmetic import Adequacy, Coverage
from reserve_learning.settlement.base import Settlement
from reserve_learning.settlement.directions import Directions, Floor
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.replay import NO_REPLAY
from reserve_learning.settlement.service import EITHER, LEFT_OVER, SHED, Service, ServiceSearch
from reserve_learning.settlement.sharing import Sharing
from reserve_learning.settlement.targets import Cap, Level, Target
from reserve_learning.settlement.ties import by_zone
from reserve_learning.settlement.trips import Trips, on_ties, placed, trips_table

_CALIBRATE_ON = ("coverage", "adequacy", "service")
_DELAY_HOURS = 48.0


@dataclass(frozen=True, eq=False)
class Rules:
    """Each field is a keyword of ``fit`` and a key of the studies, and is saved with the model.

    Attributes:
        tau: The share of intervals in which all margins hold. With levels by direction, it is
            the share that they imply.
        tau_up, tau_down: A level for each direction apart. One that is not given is ``tau``.
        max_uncovered_mw: A cap on the mean MW of error beyond the zones' margins.
        trips: A file or table ``name, mw, probability``, with ``zone`` if there are several and
            the name is not that of a unit.
        block_hours: Requirements are constant in blocks of so many hours from local midnight.
        floor_up_mw, floor_down_mw: The least requirement, for every zone or by zone; or
            ``"largest_trip"``, for each zone's largest trip that way.
        shortage_weight: How many times more an interval counts toward the level when the zones
            together are short: the paper's cost-weighted quantile.
        gate: When reserves are set: ``"10:00"`` on the day before, or a lead such as ``"6h"``.
        delay_hours: How long after its interval an actual is known: 48, or 0 with a gate.
        keep_glitches: Take every value for real.
        value_of_lost_load: What the replay charges for load that it sheds, in $/MWh.
        calibrate_on: What the level is of: ``coverage``, ``adequacy`` or ``service``.
        own_share: The share of what it would need alone that a zone must hold itself, whatever
            its ties: one for every zone, or by zone.
    """

    tau: float = 0.95
    tau_up: float | None = None
    tau_down: float | None = None
    max_uncovered_mw: float | None = None
    trips: Any = None
    block_hours: int | None = None
    floor_up_mw: Floor = None
    floor_down_mw: Floor = None
    shortage_weight: float = 1.0
    gate: Any = None
    delay_hours: float | None = None
    keep_glitches: bool = False
    value_of_lost_load: float = 10_000.0
    calibrate_on: str = "coverage"
    own_share: Floor = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"tau": check_tau(self.tau), "trips": trips_table(self.trips)}
        if self.tau_up is not None or self.tau_down is not None:
            for name in ("tau_up", "tau_down"):
                given = getattr(self, name)
                checked[name] = checked["tau"] if given is None else check_tau(given, name)
            checked["tau"] = round(checked["tau_up"] + checked["tau_down"] - 1, 12)
            if checked["tau"] <= 0:
                raise InputError("tau_up and tau_down must add up to more than 1. Raise them.")
        checked["gate"] = None if self.gate is None else Gate.parse(self.gate)
        for name in ("shortage_weight", "max_uncovered_mw", "value_of_lost_load"):
            value = getattr(self, name)
            if value is None and name == "max_uncovered_mw":
                continue
            if not _is_number(value) or not 0 < value < np.inf:
                raise InputError(f"{name} is {value!r}, but must be above 0.")
            checked[name] = float(value)
        if self.keep_glitches not in (True, False, None):
            raise InputError(f"keep_glitches is {self.keep_glitches!r}, but must be true or false.")
        checked["keep_glitches"] = bool(self.keep_glitches)
        delay = self.delay_hours
        if delay is not None and not (_is_number(delay) and 0 <= delay <= 24 * 366):
            raise InputError(f"delay_hours is {delay!r}, but must be from 0 to a year's hours.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self.level_on()
        shares: Any = self.own_share
        for share in dict(shares).values() if isinstance(shares, Mapping | pd.Series) else [shares]:
            if shares is not None and not (_is_number(share) and 0 <= share <= 1):
                raise InputError(
                    f"own_share is {share!r}, but must be from 0 to 1: one number, or one for each "
                    "zone, such as '{north: 0.7}'."
                )

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From keyword arguments or plain values, with a clear error for an unknown one."""
        return cls(**known_keys("fit", cls, settings))

    def settings(self) -> dict[str, Any]:
        """As plain values."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        for name in ("floor_up_mw", "floor_down_mw", "own_share"):
            if isinstance(floor := values[name], Mapping | pd.Series):
                values[name] = {str(zone): float(mw) for zone, mw in floor.items()}
            elif floor is not None and not isinstance(floor, str):
                values[name] = float(floor)
        return values | {
            "gate": self.gate and str(self.gate),
            "block_hours": self.block_hours and int(self.block_hours),
            "delay_hours": None if self.delay_hours is None else float(self.delay_hours),
            "trips": None if self.trips is None else self.trips.to_dict("list"),
        }

    def at(
        self, tau: float | None, tau_up: float | None = None, tau_down: float | None = None
    ) -> Self:
        """At other levels. A new ``tau`` alone keeps the directions' shares of the misses."""
        for name, level in (("tau", tau), ("tau_up", tau_up), ("tau_down", tau_down)):
            if level is not None:
                check_tau(level, name)
        if tau_up is not None or tau_down is not None:
            up, down = (
                given or tau or own
                for given, own in ((tau_up, self.tau_up), (tau_down, self.tau_down))
            )
            return replace(self, tau_up=up, tau_down=down)
        if tau is None or check_tau(tau) == self.tau:
            return self
        if self.tau_up is None or self.tau_down is None:
            return replace(self, tau=tau)
        up = round(1 - (1 - self.tau_up) * (1 - tau) / (1 - self.tau), 12)
        return replace(self, tau_up=up, tau_down=round(1 + tau - up, 12))

    def timing(self, history: History) -> Timing:
        """When actuals are known, for data at this step and in this zone."""
        usual = _DELAY_HOURS if self.gate is None else 0.0
        delay = pd.Timedelta(hours=usual if self.delay_hours is None else self.delay_hours)
        return Timing(history.step, history.timezone, delay, self.gate, self.block_hours)

    def level_on(self, asked: str | None = None, directions: Directions | None = None) -> str:
        """What a level is of. Rules about margins, and ties, leave no meaning to coverage."""
        asked = self.calibrate_on if asked is None else asked
        if not isinstance(asked, str) or asked not in _CALIBRATE_ON:
            raise InputError(unknown_name("calibrate_on", asked, _CALIBRATE_ON))
        about_margins = self.tau_up or self.block_hours or self.trips is not None
        shares = directions is not None and directions.sharing is not None
        return "adequacy" if (about_margins or shares) and asked == "coverage" else asked

    def market(self, program: RobustProgram, timing: Timing) -> tuple[Market, Directions, Self]:
        """The program under these rules, its directions, and the rules as placed in its system."""
        plain, rules, sharing = Market.of(program, timing), self, None
        if isinstance(plain.program, UnitProgram):
            system = plain.program.transmission.system
            if ties := plain.ties or (None if system.has_fleet else Ties.of(system, timing)):
                sharing = Sharing(ties, free=plain.ties is None)
            if self.trips is not None:
                trips = placed(self.trips, system, ties, plain.directions(), not plain.buys_margins)
                rules = replace(self, trips=trips)
        pooled = list(plain.directions().zonal_columns.unique("zone")) == ["system"]
        floors = rules._floor("up", pooled), rules._floor("down", pooled)
        rules = replace(rules, floor_up_mw=floors[0], floor_down_mw=floors[1])
        market = plain.ruled(*floors)
        directions = market.directions(*floors)
        if sharing and sharing.free and pooled:
            raise InputError(
                "dispatch.by=system pools the zones whatever their ties. Leave it out, or the ties."
            )
        return market, replace(directions, sharing=sharing), rules

    def _floor(self, way: str, pooled: bool) -> Any:
        floor = getattr(self, f"floor_{way}_mw")
        if not isinstance(floor, str) or floor != "largest_trip":
            return floor
        if self.trips is None:
            raise InputError(f"floor.{way}_mw is largest_trip, but there are none. Set trips=FILE.")
        lost = self.trips["mw"][on_ties(self.trips) == ""] * (1 if way == "up" else -1)
        if not (lost > 0).any():
            return None
        largest = lost[lost > 0].groupby(self.trips["zone"]).max()
        return float(largest.max()) if "" in largest or pooled else largest.to_dict()

    def targets(
        self,
        directions: Directions,
        on: str,
        bound: float = 0.0,
        search: ServiceSearch | None = None,
    ) -> list[Target]:
        """What the radii must reach, each under its settlement.

        Args:
            on: As ``calibrate_on``.
            bound: The most uncovered MW in one interval that the cap's guarantee reckons with.
            search: The model's, for service.
        """
        trips, down = Trips(directions, self.trips), directions.of_kind("down")
        on = self.level_on(on, directions)

        def settlement(faces: np.ndarray, side: int) -> Settlement:
            if on == "service" or directions.replayed:
                if search is None:
                    raise InputError(NO_REPLAY)
                return Service(directions, faces, search, side)
            if trips or directions.lends:
                return by_zone(directions, faces, trips)
            return (Coverage if on == "coverage" else Adequacy)(directions, faces)

        every = np.ones_like(down)
        levels = {"level": (every, EITHER, self.tau)}
        if on == "service":
            levels = {"service": (every, SHED, self.tau)}
        if self.tau_up is not None and self.tau_down is not None:
            levels = {"up": (~down, SHED, self.tau_up), "down": (down, LEFT_OVER, self.tau_down)}
        targets: list[Target] = [
            Level(name, settlement(faces, side), tau)
            for name, (faces, side, tau) in levels.items()
            if faces.any()
        ]
        if (cap := self.max_uncovered_mw) is None:
            return targets
        if not (zonal := directions.of_kind("up", "down")).any():
            raise InputError(
                "max_uncovered_mw counts the zones' margins, but no direction of this program "
                "is of kind up or down. Leave it out, or label the directions."
            )
        if search and sized_by_replay(on, directions, search.replay.market):
            return [*targets, Cap("cap", settlement(~down, SHED), cap, bound)]
        return [*targets, Cap("cap", by_zone(directions, zonal, trips), cap, bound)]

    def describe(self) -> str:
        """The levels, as they would be typed."""
        if self.tau_up is None:
            return f"tau={self.tau:g}"
        return f"tau_up={self.tau_up:g} and tau_down={self.tau_down:g}"


def sized_by_replay(on: str, directions: Directions, market: Market) -> bool:
    """Whether the cap and the demand curve are of the load that is shed.

    Elsewhere they are of the errors that pass the margins, which are the zones' reserves.
    """
    return directions.replayed or (on == "service" and not market.buys_margins)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
