"""What a method would have needed with its radius moved, after the fact, to another adequacy.

All intervals' radii move by one shift, or by one for each direction where the levels are by
direction. The shift is found anew in each resample, so that an interval allows for its error.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from reserve_learning.calibration.quantile import Array
from reserve_learning.history.calendar import Blocks
from reserve_learning.settlement.directions import Directions, Reach
from reserve_learning.settlement.judge import TOLERANCE, Judge
from reserve_learning.settlement.market import Market
from reserve_learning.settlement.ties import Lending
from reserve_learning.settlement.trips import Trips
from reserve_learning.study.metrics import Resamples

#: From a shift to a figure for each interval.
Response = Callable[[float], Array]

_FARTHEST = 1024  # shifts, in the errors' own deviations
_AROUND = 0.004 * 1.25 ** np.arange(50)  # where the resamples' shifts are sought, likewise
_SLACK = 1e-12
_MOST_DISPATCHED = 96


@dataclass(frozen=True, eq=False)
class Dispatched:
    """n intervals whole, so that they can be dispatched again.

    Attributes:
        reach: (n, m), with the radius counted from that which was used.
        prices: (n, m) the cost of one more MW.
        stands_for: How many intervals these were drawn from.
    """

    market: Market
    directions: Directions
    conditions: Tensor | None
    reach: Reach
    prices: Tensor
    blocks: Blocks
    stands_for: int

    def sample(self) -> Self:
        """Some of the intervals, at no fixed time of day."""
        count = min(_MOST_DISPATCHED, max(8, len(self.prices) // 8))
        rows = np.random.default_rng(0).permutation(len(self.prices))[:count]
        if self.market.program.horizon is not None:
            rows = self.blocks.spread(self.blocks.count_for(2 * _MOST_DISPATCHED))
        conditions = None if self.conditions is None else self.conditions[rows]
        chosen = conditions, self.reach.take(rows), self.prices[rows], self.blocks[rows]
        return type(self)(self.market, self.directions, *chosen, self.stands_for)

    def beyond_prices(self, up: float, down: float) -> float:
        """By how much the mean cost after these shifts passes what the prices foretell."""
        shift = torch.tensor(np.where(self.directions.of_kind("down"), down, up))
        before, after = self.reach.margins(0.0), self.reach.margins(shift)
        costs = [self.market.cost(it, self.conditions, self.blocks) for it in (before, after)]
        return float((costs[1] - costs[0] - (self.prices * (after - before)).sum(1)).mean())


@dataclass(frozen=True, eq=False)
class Growth:
    """How n intervals' margins and costs move with the radius.

    Attributes:
        errors, unfloored, spreads, prices: (n, z) along the zones' directions.
        line_shift: (n,) the least shift at which all other directions hold.
        line_price: (n,) what a unit of radius costs along those.
        samples: Of the intervals, to find how the prices change.
    """

    errors: Array
    unfloored: Array
    spreads: Array
    prices: Array
    line_shift: Array
    line_price: Array
    samples: tuple[Dispatched, ...]

    @classmethod
    def of(cls, errors: Tensor, whole: Dispatched) -> Self:
        """From the intervals and their (n, d) errors."""
        directions = whole.directions
        tables = [errors @ directions.matrix.T, *whole.reach[:2], whole.prices]
        lines = ~directions.of_kind("up", "down")
        along, unfloored, spreads, prices = (each.numpy()[:, lines] for each in tables)
        shifts = (along - unfloored) / spreads.clip(min=1e-30)
        shift = shifts.max(1, initial=-np.inf, where=along > TOLERANCE)
        price = (prices * spreads).sum(1)
        along, unfloored, spreads, prices = (each.numpy()[:, directions.zonal] for each in tables)
        return cls(along, unfloored, spreads, prices, shift, price, (whole.sample(),))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Of consecutive periods."""
        arrays = {f.name: [vars(part)[f.name] for part in parts] for f in fields(cls)[:-1]}
        samples = tuple(each for part in parts for each in part.samples)
        return cls(**{name: np.concatenate(each) for name, each in arrays.items()}, samples=samples)


@dataclass(frozen=True, eq=False)
class Rescaler:
    """Each result has one value for the test rows as they are, then one for each resample.

    Attributes:
        judge: Its ``judged`` directions are those that count.
        settler: That judge's, for these intervals.
        weights: (n,) of the intervals' misses.
    """

    growth: Growth
    judge: Judge
    settler: Trips | Lending
    weights: Array
    resamples: Resamples

    def shifts(self, adequacy: Mapping[str, Array | float]) -> dict[str, Array]:
        """By direction, the least shift that reaches each adequacy; NaN if none does.

        Args:
            adequacy: By the column's name: a level, or (n,) what other margins achieved.
        """
        found: dict[str, Array] = {}
        for column, wanted in adequacy.items():
            ways = [way for way in ("up", "down") if column in ("adequacy", f"adequacy_{way}")]
            found |= dict.fromkeys(ways, self._least(partial(self._deficit, ways, wanted)))
        return found

    def capped(self, shifts: Mapping[str, Array], cap: float) -> dict[str, Array]:
        """Raised so that no more than ``cap`` MW are uncovered."""
        least = self._least(lambda shift: self._uncovered(shift).sum(1) - cap)
        return {way: np.maximum(shift, least) for way, shift in shifts.items()}

    def added_cost(self, shifts: Mapping[str, Array]) -> Array:
        """What the shifts add to the mean cost.

        Each interval's MW are valued at its own prices. A sample is then dispatched again, at the
        shifts and at both ends of their range, to add what the prices change on the way.
        """
        growth, before = self.growth, self._margins(0.0)

        def added(way: str, shift: float) -> Array:
            zonal = (growth.prices * (self._margins(shift) - before))[:, self._columns([way])]
            return np.asarray(zonal.sum(1) + (way == "up") * shift * growth.line_price)

        if np.isnan(at_prices := self._total(added, shifts)).any():
            return at_prices
        both = np.array([shifts.get(way, 0 * at_prices) for way in ("up", "down")])
        place, sizes = both.sum(0), [each.stands_for for each in growth.samples]
        ends = np.argsort(place)[[len(place) // 40, -len(place) // 40]]
        tried = sorted([0, *ends], key=place.__getitem__)
        beyond = [[each.beyond_prices(*both[:, k]) for each in growth.samples] for k in tried]
        return at_prices + np.interp(place, place[tried], np.average(beyond, 1, sizes))

    def reserve_mw(self, shifts: Mapping[str, Array], procured: NDArray[np.bool_]) -> Array:
        """The mean MW of the (z,) ``procured`` margins after the shifts."""
        return self._total(
            lambda way, shift: self._margins(shift)[:, self._columns([way]) & procured].sum(1),
            shifts,
        )

    def _columns(self, ways: Sequence[str]) -> NDArray[np.bool_]:
        directions = self.judge.directions
        return np.asarray((directions.of_kind(*ways) & self.judge.judged)[directions.zonal])

    def _margins(self, shift: float) -> Array:
        directions = self.judge.directions
        floor = directions.floor.numpy()[directions.zonal]
        return np.asarray(Reach(self.growth.unfloored, self.growth.spreads, floor).margins(shift))

    def _room(self, shift: float) -> Array:
        return self._margins(shift + _SLACK) - self.growth.errors

    def _uncovered(self, shift: float) -> Array:
        return self.settler.uncovered(self._room(shift))

    def _deficit(self, ways: Sequence[str], wanted: Array | float, shift: float) -> Array:
        held = self.settler.held(self._room(shift), self._columns(ways))
        if "up" in ways and self.judge.judged.all():
            held = held * (self.growth.line_shift <= shift)
        return self.weights * (wanted - held)

    def _least(self, excess: Response) -> Array:
        """The least shift at which the mean of ``excess`` is not positive."""
        sizes = self.growth.errors.std(0).sum(), self.growth.spreads.mean(0).sum()
        unit = sizes[0] / sizes[1] if all(sizes) else 1.0
        low, high = -_FARTHEST * unit, _FARTHEST * unit
        if excess(high).mean() > _SLACK:
            return np.full(len(self.resamples), np.nan)
        for _ in range(32):
            middle = (low + high) / 2
            low, high = (low, middle) if excess(middle).mean() <= _SLACK else (middle, high)
        means = {high: self.resamples.means(excess(high))}
        for side in (-1, 1):
            for shift in high + side * unit * _AROUND:
                means[shift] = self.resamples.means(excess(shift))
                if ((means[shift] <= _SLACK) == (side > 0)).mean() > 0.998:
                    break
        grid = np.array(sorted(means))
        table, each = np.array([means[shift] for shift in grid]), np.arange(len(self.resamples))
        after = (table > _SLACK).sum(0).clip(1, len(grid) - 1)
        above, below = table[after - 1, each], table[after, each]
        share = (above / np.maximum(above - below, _SLACK)).clip(0, 1)
        shifts = grid[after - 1] + share * np.diff(grid)[after - 1]
        return np.append(high, shifts[1:])

    def _total(self, figure: Callable[[str, float], Array], shifts: Mapping[str, Array]) -> Array:
        """The sum over directions of each resample's mean at its own shift."""
        total = np.zeros(len(self.resamples))
        for way, own in shifts.items():
            if np.isnan(own).any():
                return total + np.nan
            grid = np.union1d(np.quantile(own, np.linspace(0, 1, 9)), own[:1])
            for shift, corner in zip(grid, np.eye(len(grid)), strict=True):
                total += np.interp(own, grid, corner) * self.resamples.means(figure(way, shift))
        return total
