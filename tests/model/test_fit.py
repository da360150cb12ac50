import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

import reserve_learning as rl
from reserve_learning.history.synthetic import true_factor
from reserve_learning.training.objectives import Profiled
from reserve_learning.training.run import Run


def outcome(model, program, parts, **options):
    return rl.evaluate(model.calibrate(parts[1], **options), program, parts[2])


def cost(*arguments, **options):
    return outcome(*arguments, **options).intervals["uncertainty_cost"].mean()


def test_covariance_matches_numpy(parts, program):
    model = rl.fit(parts[0], program, "covariance").calibrate(parts[1])
    covariance = np.cov(parts[0].errors[:1800].T)
    errors = parts[1].errors.to_numpy()
    scores = np.sqrt(np.einsum("ni,ij,nj->n", errors, np.linalg.inv(covariance), errors))
    radius = np.sort(scores)[761 - 1]  # ceil(801 * 0.95)
    widths = np.sqrt(np.diag(program.directions @ covariance @ program.directions.T))
    assert model.calibration.radius == pytest.approx(radius)
    np.testing.assert_allclose(
        rl.evaluate(model, program, parts[2]).margins.iloc[0], radius * widths
    )


@pytest.mark.filterwarnings("ignore:.*were used to calibrate")
def test_each_step_of_learning_lowers_the_cost(small_history, parts, cuts, program, stepped):
    # All are judged on the rows that calibrate them, so at exactly the same coverage.
    later = small_history.between(cuts[0])
    methods = ["covariance", stepped("static", 50), stepped("polytope", 50)]
    methods.append(stepped("contextual_polytope", 5))
    costs = [cost(rl.fit(parts[0], program, m), program, [None, later, later]) for m in methods]
    assert (np.diff(np.log(costs)) < -0.02).all()


def test_static_keeps_the_papers_constraints(parts, program, quick):
    model = rl.fit(parts[0], program, quick("static"))
    factor = model.sets(None).factor / model.sets.family.scale
    assert factor.equal(factor.tril())
    assert (factor.diagonal() > 0).all()
    assert factor.square().sum().item() == pytest.approx(3)


@pytest.mark.parametrize(("steps", "checked"), [(10, [0, 10]), (35, [0, 25, 35])])
def test_steps_past_the_last_whole_epoch_count(parts, program, quick, steps, checked):
    model = rl.fit(parts[0], program, quick("polytope", steps))
    assert model.provenance["curves"]["static"]["steps"] == checked
    assert model.sets.static.abs().max() > 0


def test_the_seed_decides_the_result(parts, program, stepped):
    models = [rl.fit(parts[1], program, stepped("contextual_polytope"), seed=s) for s in (0, 0, 1)]
    first, again, other = (
        model.sets.state_dict() | model.preprocessor.forecaster.state_dict() for model in models
    )
    for name in first:
        np.testing.assert_array_equal(first[name], again[name])
    assert not first["encoder.1.weight"].equal(other["encoder.1.weight"])


@pytest.mark.parametrize("name", ["static", "polytope", "contextual_exact", "budget"])
def test_kilowatts_give_the_same_result_as_megawatts(parts, stepped, name):
    system = rl.megawatts_system(
        parts[0].series, generation=["wind"], zones={"a": ["city", "wind"], "b": ["coast"]}
    )
    program, margins = rl.zonal_program(system), []
    for unit in (1, 1024):  # a power of two, so that both round alike
        scaled = [rl.History(unit * part.forecast, unit * part.actual) for part in parts]
        margins.append(
            outcome(rl.fit(scaled[0], program, stepped(name, 5)), program, scaled).margins / unit
        )
    np.testing.assert_allclose(*margins, rtol=1e-4)


def test_an_encoder_that_does_not_help_leaves_the_static_set(parts, program, quick):
    class Harm(Callback):
        """After each step, has the encoder raise one margin by a hundred deviations."""

        def on_train_batch_end(self, trainer, module, *_):
            if module.model.encoder is not None:
                module.model.encoder[-1].bias.data[0] = 100

    model = rl.fit(parts[0], program, quick("contextual_polytope"), trainer={"callbacks": Harm()})
    static = rl.fit(parts[0], program, quick("contextual_polytope", encoder=None))
    assert model.provenance["curves"]["contextual"]["kept_start"]
    pd.testing.assert_frame_equal(*(outcome(m, program, parts).margins for m in (model, static)))


def test_any_module_can_be_the_encoder(parts, program, stepped, tmp_path):
    def new():
        return torch.nn.Sequential(torch.nn.LazyLinear(8), torch.nn.BatchNorm1d(8), torch.nn.Tanh())

    model = rl.fit(parts[0], program, stepped("polytope", encoder=new()))
    model = model.calibrate(parts[1])
    schedule = model.predict(parts[2])
    assert schedule["up_mw"].nunique() > 100  # only the encoder varies this set
    model.save(tmp_path / "model.safetensors")
    with pytest.raises(rl.InputError, match=r"encoder=\.\.\."):
        rl.load_model(tmp_path / "model.safetensors")
    loaded = rl.load_model(tmp_path / "model.safetensors", encoder=new())
    pd.testing.assert_frame_equal(loaded.predict(parts[2]), schedule)


def test_floors_hold_in_use_and_training_exploits_them(parts, program, stepped):
    floored = rl.fit(parts[0], program, stepped("polytope"), floor_up_mw={"NORTH": 200})
    moved = floored.sets.static.reshape(2, -1).any(0)
    assert moved.tolist() == [False, True, True, True]  # no error comes near that floor
    assert (outcome(floored, program, parts).margins["up", "north"] == 200).all()
    aware, unaware = (
        rl.fit(parts[0], program, "moment_polytope", floor_up_mw=floor).calibrate(parts[1])
        for floor in ({"north": 200}, None)
    )
    later = unaware.predict(parts[2], floor_up_mw={"north": 200})
    assert (later.query("zone == 'north'")["up_mw"] == 200).all()
    # The floor takes no misses, so the other margins can be smaller.
    assert aware.calibration.radius < unaware.calibration.radius


def test_shortage_weight_moves_reserve_upward(parts, program, quick):
    plain, weighted = (
        outcome(
            rl.fit(parts[0], program, quick("polytope", 150), shortage_weight=weight),
            program,
            parts,
        )
        for weight in (1, 8)
    )
    assert weighted.margins["up"].iloc[0].sum() > plain.margins["up"].iloc[0].sum()
    assert weighted.margins["down", "north"].iloc[0] < plain.margins["down", "north"].iloc[0]
    assert weighted.summary()["weighted_adequacy"] == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("side", ["actual", "forecast"])
@pytest.mark.parametrize("value", [1e8, 99999, -9999, 0])
@pytest.mark.parametrize("rows", [[100], slice(100, 160)])
def test_glitches_are_counted_and_leave_the_fit_alone(
    parts, program, changed, caplog, recwarn, side, value, rows
):
    caplog.set_level("INFO", "reserve_learning")
    spoilt = changed(parts[0], rows, value, side, 0)
    clean = cost(rl.fit(parts[0], program, "covariance"), program, parts)
    assert "glitch" not in caplog.text
    assert cost(rl.fit(spoilt, program, "covariance"), program, parts) == pytest.approx(
        clean, rel=0.02
    )
    if rows == [100]:
        assert "Left out 1 row" in caplog.text
    else:
        assert "Left out 60 rows" in str(recwarn.pop(rl.ReserveWarning).message)


def test_a_series_that_grows_is_no_glitch(parts, program):
    def sized(part, wind):
        factors = np.array([1, 1, wind])
        steady = part.forecast + part.errors.clip(-0.3 * part.forecast, 0.3 * part.forecast)
        return rl.History(part.forecast * factors, steady * factors)

    model = rl.fit(sized(parts[0], 0.01), program, "covariance").calibrate(sized(parts[1], 0.01))
    assert rl.evaluate(model, program, sized(parts[2], 1)).glitch_rows == 0


def test_a_large_real_error_is_a_miss_and_a_glitch_is_counted(parts, program, changed):
    model = rl.fit(parts[0], program, "moment_polytope").calibrate(parts[1])
    test = changed(parts[2], [5, 6], [[1e8], [parts[2].forecast.iat[6, 0] + 200]], column=[0])
    result = rl.evaluate(model, program, test)
    assert (result.glitch_rows, len(result.intervals)) == (1, 799)
    assert not result.intervals.at[test.actual.index[6], "adequate"]


@pytest.mark.parametrize("name", ["static", "contextual_exact", "contextual_polytope", "budget"])
@pytest.mark.filterwarnings("ignore:The errors' covariance is singular")
def test_a_series_without_error_does_no_harm(parts, program, quick, changed, name):
    flat = [changed(part, slice(None), part.forecast["coast"], column=1) for part in parts]
    baseline = cost(rl.fit(parts[0], program, "covariance"), program, parts)
    assert 0 < cost(rl.fit(flat[0], program, quick(name, 50)), program, flat) < baseline


def test_oracle_whitens_the_synthetic_errors():
    history = rl.synthetic_history(12_000, seed=3)
    factor = true_factor(history.forecast.to_numpy())
    white = np.linalg.solve(factor, history.errors.to_numpy()[..., None])[..., 0]
    np.testing.assert_allclose(np.cov(white.T), np.eye(15), atol=0.1)
    assert np.corrcoef(white[1:].ravel(), white[:-1].ravel())[0, 1] == pytest.approx(0.75, abs=0.01)
    solar = history.errors["solar_1"].groupby(history.errors.index.hour).std()
    assert solar[0] < 0.05 * solar[12]


def test_rules_of_thumb_are_what_they_say(small_history, parts, program):
    percentile = rl.fit(small_history, program, "percentile", tune_start=parts[1].actual.index[0])
    train = small_history.errors  # it trains nothing, so it has the tuning rows too
    noon = train[train.index.tz_convert("Europe/Berlin").hour == 12] @ program.directions[0]
    family = percentile.sets.family
    assert (family.median + family.reach)[12, 0].item() == pytest.approx(noon.quantile(0.95))
    share = rl.fit(parts[0], program, "load_share").calibrate(parts[1])
    margins = rl.evaluate(share, program, parts[2]).margins["up"]
    np.testing.assert_allclose(
        margins, share.calibration.radius * parts[2].forecast[["city", "coast"]]
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"method": "statik"}, "Did you mean 'static'"),
        ({"method": "oracle"}, "data=synthetic"),
        ({"method": {"name": "static"}}, "method is a dict"),
        ({"tau": 95}, "tau"),
        ({"seed": -1}, "seed"),
        ({"seed": True}, "seed"),
        ({"floor_up_mw": {"nort": 1}}, "Did you mean 'north'"),
        ({"floor_up_mw": -1}, "at least 0"),
        ({"shortage_weight": 0}, "above 0"),
        ({"tune_start": "2024-01-01 03:00"}, "Too few rows"),
        ({"method": rl.Method.named("polytope", objective="likelihood")}, "for ellipsoids"),
        ({"method": rl.Method.named("percentile", objective="profiled")}, "no parameters"),
    ],
)
def test_refuses(parts, program, options, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.fit(parts[0], program, **options)


def test_a_plant_that_trips_is_no_glitch():
    rng, times = np.random.default_rng(0), pd.date_range("2023", periods=8760, freq="h", tz="UTC")
    forecast = pd.DataFrame({"load": 5000.0, "plant": 1000.0}, times)
    plant = np.where(np.arange(8760) % 876 < 7, 0.0, 1000.0)
    history = rl.History(forecast, forecast.assign(load=rng.normal(5000, 120, 8760), plant=plant))
    program = rl.zonal_program(rl.megawatts_system(history.series, generation=["plant"]))
    model = rl.fit(history.between(None, times[4380]), program, "moment_polytope", tau=0.995)
    model = model.calibrate(history.between(times[4380], times[7008]))
    result = rl.evaluate(model, program, history.between(times[7008]))
    assert result.glitch_rows == 0
    assert result.margins["up"].mean(axis=None) == pytest.approx(1030, abs=120)


def test_left_out_rows_that_could_change_the_verdict_get_a_warning(parts, program, changed):
    model = rl.fit(parts[0], program, "covariance", tau=0.995).calibrate(parts[1])
    calm = rl.History(parts[2].forecast, parts[2].forecast + parts[2].errors / 10)
    with pytest.warns(rl.ReserveWarning, match="7 of the test rows.*adequacy is 0.991.* not 1.0"):
        rl.evaluate(model, program, changed(calm, slice(7), 99999))


def test_quantile_regression_takes_the_level_that_is_cheapest_held_out(
    parts, program, quick, monkeypatch, caplog
):
    def train(self, module, data):  # only the higher level leaves the margins in balance
        module.model.static.data[0] = 0 if module.objective.level == pytest.approx(0.975) else 5

    monkeypatch.setattr(Run, "train", train)
    caplog.set_level("INFO", "reserve_learning")
    model = rl.fit(parts[0], program, quick("quantile_regression", encoder=None))
    assert not model.sets.static.any()
    assert "the quantile level 0.975 was the cheapest" in caplog.text


def test_only_the_papers_baselines_leave_the_tuning_rows_out(parts, program):
    mean = rl.fit(parts[0], program, "moment_polytope").sets.family.mean
    np.testing.assert_allclose(mean, program.directions @ parts[0].errors.mean())
    factor = rl.fit(parts[0], program, "independent").shape(parts[1]).factor
    np.testing.assert_allclose(factor.diagonal(), parts[0].errors[:1800].std())


def test_our_encoder_does_not_grow_with_the_directions(parts, quick):
    def fitted(count):
        directions = np.random.default_rng(0).normal(size=(count, 3))
        labels = pd.DataFrame({"kind": ["up"] + ["line"] * (count - 1), "element": range(count)})
        options = {"series": parts[0].series, "labels": labels, "robust_lazy": np.arange(count) > 0}
        program = rl.RobustProgram([1.0], directions, -np.ones((count, 1)), 0, **options)
        few = {"steps": 1, "batch_size": 2, "quantile_size": 50}
        method = rl.Method.named("contextual_polytope", static={"steps": 0}, contextual=few)
        return rl.fit(parts[0].between(None, parts[0].actual.index[300]), program, method)

    small, large = (fitted(count).sets.encoder for count in (4, 10_500))
    assert [each.shape for each in small.parameters()] == [e.shape for e in large.parameters()]


def test_rows_that_the_encoder_learned_do_not_count_as_out_of_sample(contextual):
    assert contextual.summary.curves["level"].weight == contextual.provenance["tune_rows"]


@pytest.mark.parametrize(("quantile_on", "held_out"), [("train", 200), ("tune", 600)])
def test_the_part_without_the_quantile_is_held_out(
    parts, program, monkeypatch, quantile_on, held_out
):
    sizes = set()
    monkeypatch.setattr(Profiled, "held_out", lambda _, __, rows: sizes.add(len(rows)) or 0.0)
    method = rl.Method.named("polytope", quantile_on=quantile_on, static={"steps": 0})
    rl.fit(parts[1], program, method)
    assert sizes == {held_out}
