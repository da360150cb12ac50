"""Judge three ways to size reserves on whole RTS-GMLC days, with integer commitment.

    python scripts/benchmark_days.py [--days 28] [--service 0.99] [--seed 0] [--folder runs/days]
    python scripts/benchmark_days.py --horizon 24 [--steps N]
    python scripts/benchmark_days.py --solves

Each method is fitted on the first 70% of the year. Its radius is then set with hindsight, so that
all serve the same share of the test days' hours. With --horizon, one fit is timed instead; 96
takes the same year in quarter-hours. The folder keeps that fit and each method's replay, and a
later run takes them up. With --solves, single days are timed at both steps, in turns.
"""

import argparse
import resource
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import reserve_learning as rl
from reserve_learning.dispatch.components.reserves import without_down_offers
from reserve_learning.history.calendar import Calendar
from reserve_learning.history.splits import holdout
from reserve_learning.model.rules import Rules
from reserve_learning.outputs import write_csv
from reserve_learning.study.evaluate import Evaluator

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
    parser.add_argument("--solves", action="store_true")
    options = parser.parse_args()
    system = without_down_offers(rl.rts_gmlc_system())
    history = rl.rts_gmlc_history().select(system.exposure.columns)
    if options.solves:
        time_solves(system, history)
        return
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


def in_quarters(history: rl.History) -> rl.History:
    sides = (side.resample("15min").interpolate() for side in (history.forecast, history.actual))
    return rl.History(*sides, timezone=history.timezone)


def time_fit(system: rl.System, history: rl.History, options: argparse.Namespace) -> None:
    history = in_quarters(history) if options.horizon == 96 else history
    program = build(rl.deliverable_program, system, options.horizon)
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


def time_solves(system: rl.System, history: rl.History) -> None:
    """Each day after those before it in the list, and then at margins that are 5% larger."""
    seconds, layers = {}, {}
    for length, own in ((24, history), (96, in_quarters(history))):
        program = rl.deliverable_program(system, hourly=True, horizon=length, step=own.step)
        layers[length] = rl.DispatchLayer(program), own.forecast
    margins = np.quantile(history.errors.to_numpy() @ program.directions.T, 0.9, axis=0)
    for day in (149, 150, 15, 75, 210, 270, 330):
        for length, (layer, forecast) in layers.items():
            for kind, scale in (("new", 1.0), ("seen", 1.05)):
                started = time.process_time()
                layer(scale * margins, forecast[day * length : (day + 1) * length])
                seconds.setdefault((kind, length), {})[day] = time.process_time() - started
    table = pd.DataFrame(seconds).rename_axis("day")
    table.loc["mean but the first"] = means = table.iloc[1:].mean()
    print(table.round(2).to_string())
    print(f"A new day takes {means['new', 96] / means['new', 24]:.1f} times as long in quarters.")


class TestDays:
    """One model's margins on the test days, at any radius."""

    def __init__(self, model, history, times, builder, system) -> None:
        rows = model.preprocessor.intervals(history, times[0])
        self.rows = rows[rows.times.isin(times)]
        with torch.no_grad():
            self.faces = model.sets(self.rows.context).support(model.directions.matrix)
        self.data = self.rows.forecast.to_numpy(), self.rows.errors.numpy(), self.rows.times
        programs = (build(builder, system, 24, each) for each in ("relaxed", "integer"))
        relaxed, self.replay = (
            Evaluator(each, model.preprocessor.timing, RULES, True).replay for each in programs
        )
        search = replace(model.summary.service, replay=relaxed, earlier={})
        measured = np.hstack([*self.faces, self.data[1], self.data[0]])
        self.scores = np.sort(search.radii(search.places(measured, self.rows.times, 0))[:, 0])[::-1]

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
        outcome = self.replay.run(margins, *self.data)
        return outcome.intervals.assign(
            reserve_mw=outcome.awards.sum(axis=1),
            shortfall_mw=outcome.cleared.shortfall.sum(axis=1),
            mip_gap=outcome.cleared.gap,
            worst_gap=outcome.cleared.gap.max(),
        ).set_axis(self.rows.times)

    def foresight(self) -> np.ndarray:
        return self.replay.foresight_cost(*self.data)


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
