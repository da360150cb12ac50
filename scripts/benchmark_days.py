"""Judge three ways to size reserves on whole RTS-GMLC days, with integer commitment.

    python scripts/benchmark_days.py [--days 28] [--service 0.99] [--seed 0] [--folder runs/days]
    python scripts/benchmark_days.py --horizon 24 [--steps N]

Each method is fitted on the first 70% of the year. Its radius is then set with hindsight, so that
all serve the same share of the test days' hours. With --horizon, three solves and one fit are timed
instead; 96 takes the same year in quarter-hours. The folder keeps that fit and each method's
replay, and a later run takes them up.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import reserve_learning as rl
from reserve_learning.history.calendar import Calendar
from reserve_learning.history.splits import holdout
from reserve_learning.model.rules import Rules
from reserve_learning.outputs import write_csv
from reserve_learning.programs.parts.base_dispatch import without_down_offers
from reserve_learning.programs.unit_program import at_step
from reserve_learning.study.replay import Replayer

SPLIT = (0.45, 0.15, 0.1, 0.3)  # as in conf/experiment/rts_gmlc.yaml
RULES = Rules(tau=0.99)
OURS = "contextual_polytope"
# The program that buys the reserves, the method, and the horizon that it is fitted at.
ENTRIES = {
    "trained on days": (rl.deliverable_program, OURS, 24),
    "trained on hours": (rl.deliverable_program, OURS, 1),
    "rolling rule by series": (rl.deliverable_program, "rolling_percentile", 24),
    "rolling rule as one requirement": (rl.requirement_program, "rolling_percentile", 24),
}
ATTEMPTS = 3
TIME_LIMIT = 20.0  # seconds for each integer day


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--service", type=float, default=RULES.tau)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path("runs/days"))
    parser.add_argument("--horizon", type=int, choices=(1, 24, 96))
    parser.add_argument("--steps", type=int, help="the most in each stage of the timed fit")
    options = parser.parse_args()
    system = without_down_offers(rl.rts_gmlc_system())
    history = rl.rts_gmlc_history().select(system.exposure.columns)
    if options.horizon:
        time_fit(system, history, options)
        return

    fold, timing = holdout(history, SPLIT, RULES.timing(history)), RULES.timing(history)
    times = history.between(fold.test_start).forecast.index
    times = times[Calendar(24, timing.step, timing.timezone).blocks(times).spread(options.days)]
    found, foresight = {}, None
    for name, (builder, method, horizon) in ENTRIES.items():
        kept = options.folder / f"{name} {options.seed} {options.days} {options.service}.csv"
        if not kept.exists():
            path = model_path(options, builder, method, horizon)
            if path.exists():
                model = rl.load_model(path)
            else:
                model = fit(build(builder, system, horizon), history, method, options.seed)
            test = TestDays(model, history, times, builder, system)
            outcome = test.at_service(options.service)
            foresight = test.foresight() if foresight is None else foresight
            write_csv(kept, outcome.assign(above_foresight=outcome["realised_cost"] - foresight))
        found[name] = each = pd.read_csv(kept)
        foresight = (each["realised_cost"] - each["above_foresight"]).to_numpy()
    print(f"{options.days} days from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}")
    report(found)


def build(builder, system: rl.System, horizon: int, commitment: str = "relaxed"):
    by = {"by": "system"} if builder is rl.requirement_program else {}
    return builder(
        system, hourly=True, horizon=horizon, commitment=commitment, time_limit=TIME_LIMIT, **by
    )


def model_path(options: argparse.Namespace, builder, method: str, horizon: int) -> Path:
    return options.folder / f"{builder.__name__}-{method}-{horizon}-{options.seed}.safetensors"


def fit(program: rl.RobustProgram, history: rl.History, method, seed: int) -> rl.ReserveModel:
    fold = holdout(history, SPLIT, RULES.timing(history))
    rows = history.between(None, fold.calibration_end)
    return rl.fit(rows, program, method, seed=seed, tune_start=fold.tune_start, tau=RULES.tau)


def time_fit(system: rl.System, history: rl.History, options: argparse.Namespace) -> None:
    if options.horizon == 96:
        sides = (history.forecast, history.actual)
        quarters = (side.resample("15min").interpolate() for side in sides)
        history = rl.History(*quarters, timezone=history.timezone)
    program = build(rl.deliverable_program, system, options.horizon)
    time_solves(at_step(program, history.step), history)
    stage = {} if options.steps is None else {"steps": options.steps}
    method = rl.Method.named(OURS, static=stage, contextual=stage)
    wall, cpu = time.perf_counter(), time.process_time()
    model = fit(program, history, method, options.seed)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    if options.steps is None:
        model.save(model_path(options, rl.deliverable_program, OURS, options.horizon))
    steps = sum(curve["steps"][-1] for curve in model.provenance["curves"].values())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"horizon {options.horizon}: {options.horizon * len(program.cost):,} variables, {steps} "
        f"steps, {wall:.0f} s on {torch.get_num_threads()} threads, {cpu:.0f} s of CPU, "
        f"{peak:,.0f} MB"
    )


def time_solves(program: rl.RobustProgram, history: rl.History) -> None:
    """A block from the basis of another, and then the same at margins that are 5% larger."""
    layer, length = rl.DispatchLayer(program), program.horizon
    margins = np.quantile(history.errors.to_numpy() @ program.directions.T, 0.9, axis=0)
    seconds = []
    for day, scale in ((149, 1.0), (150, 1.0), (150, 1.05)):
        first, started = day * (pd.Timedelta(days=1) // history.step), time.process_time()
        layer(scale * margins, history.forecast[first : first + length])
        seconds.append(time.process_time() - started)
    print(
        f"a new block takes {seconds[1]:.2g} s, and one seen before {seconds[2]:.2g} s", flush=True
    )


class TestDays:
    """One model's margins on the test days, at any radius."""

    def __init__(self, model, history, times, builder, system) -> None:
        rows = model.preprocessor.intervals(history, times[0])
        self.rows = rows[rows.times.isin(times)]
        with torch.no_grad():
            self.faces = model.sets(self.rows.context).support(model.directions.matrix)
        self.data = self.rows.forecast.to_numpy(), self.rows.errors.numpy()
        timing, self.replayers = model.preprocessor.timing, {}
        for commitment in ("relaxed", "integer"):
            program = at_step(build(builder, system, 24, commitment), timing.step)
            self.replayers[commitment] = Replayer.of(
                program, RULES.value_of_lost_load, True, timing
            )
        self.blocks = self.replayers["integer"].replay.blocks(self.rows.times)
        search = model.summary.service
        search = type(search)(self.replayers["relaxed"].replay, search.start, search.unit, {})
        measured = np.hstack([*self.faces, *self.data[::-1]])
        self.scores = np.sort(search.scores(model.directions, measured, self.rows.times))[::-1]

    def at_service(self, service: float) -> pd.DataFrame:
        """The replay that loses load in so many hours, or a mixture of one on either side of it.

        The relaxation suggests the radii. If none of them is on one side, the nearest is taken.
        """
        allowed = rank = int((1 - service) * len(self.scores) + 1e-9)
        tried = {}
        for _ in range(ATTEMPTS):
            outcome = self.replayed(self.scores[rank])
            lost = int((outcome["service"] == 0).sum())
            print(f"radius {self.scores[rank]:.3f} loses {lost} hours of {allowed}", flush=True)
            tried[lost] = outcome
            if lost == allowed:
                return outcome
            if min(tried) < allowed < max(tried):
                fewer = max(each for each in tried if each < allowed)
                more = min(each for each in tried if each > allowed)
                share = (allowed - fewer) / (more - fewer)
                mixed = (1 - share) * tried[fewer] + share * tried[more]
                return mixed.assign(worst_gap=max(tried[it]["worst_gap"].max() for it in tried))
            rank = max(0, rank + 2 * (allowed - lost))
        return tried[min(tried, key=lambda lost: abs(lost - allowed))]

    def replayed(self, radius: float) -> pd.DataFrame:
        margins = (self.faces[0] + radius * self.faces[1]).clamp(min=0).numpy()
        outcome = self.replayers["integer"].replay.run(margins, *self.data, self.blocks)
        return outcome.intervals.assign(
            reserve_mw=outcome.awards.sum(axis=1),
            shortfall_mw=outcome.cleared.shortfall.sum(axis=1),
            mip_gap=outcome.cleared.gap,
            worst_gap=outcome.cleared.gap.max(),
        ).set_axis(self.rows.times)

    def foresight(self) -> np.ndarray:
        return self.replayers["integer"].foresight_cost(*self.data, self.blocks)


def report(found: dict[str, pd.DataFrame]) -> None:
    """The means, with 95% intervals from resampling the same days for every method."""
    days = len(next(iter(found.values()))) // 24
    draws = np.random.default_rng(0).integers(days, size=(10_000, days))

    def interval(hourly: pd.Series) -> str:
        daily = hourly.to_numpy().reshape(days, 24).mean(axis=1)
        low, high = np.quantile(daily[draws].mean(axis=1), [0.025, 0.975])
        return f"{daily.mean():,.0f} [{low:,.0f}, {high:,.0f}]"

    rows, first = {}, next(iter(found.values()))
    for name, each in found.items():
        apart = each["above_foresight"] - each["lost_load_cost"]
        rows[name] = {
            **each[["reserve_mw", "shortfall_mw", "service", "unserved_mw", "mip_gap"]].mean(),
            "worst gap": each["worst_gap"].max(),
            "realised": interval(each["realised_cost"]),
            "above foresight": interval(each["above_foresight"]),
            "less the first": interval(each["realised_cost"] - first["realised_cost"]),
            "lost load apart": interval(apart),
            "that, less the first": interval(
                apart - first["above_foresight"] + first["lost_load_cost"]
            ),
        }
    print(pd.DataFrame(rows).to_string())


if __name__ == "__main__":
    main()
