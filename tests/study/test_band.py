"""An outside band as a method."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import reserve_learning as rl

PROGRAM = rl.zonal_program(rl.megawatts_system(["load", "wind"], generation=["wind"]))
TIMES = pd.date_range("2024", periods=6000, freq="h", tz="UTC")


def band(**names):
    quantiles = {"_target_": "reserve_learning.sets.quantiles.band.Band", **names}
    return rl.Method.named("rolling_percentile", quantiles=quantiles, recent_errors=False)


@pytest.fixture(scope="module")
def truth():
    """Independent normal errors, whose means and deviations change from hour to hour."""
    random = np.random.default_rng(0)
    forecast, mean, deviation, noise = (
        pd.DataFrame(draw(size=(len(TIMES), 2)), TIMES, ["load", "wind"])
        for draw in (random.uniform, random.normal, random.uniform, random.normal)
    )
    forecast, mean, deviation = 2000 + 500 * forecast, 10 * mean, 20 + 80 * deviation
    edges = [
        (forecast + mean + side * 0.5 * deviation).add_suffix(suffix)  # far too narrow
        for side, suffix in ((1, "_p90"), (-1, "_p10"))
    ]
    actual = forecast + mean + deviation * noise
    history = rl.History(forecast, actual, features=pd.concat(edges, axis=1))
    return history, mean @ [1, -1], np.hypot(deviation["load"], deviation["wind"])


def test_a_band_of_the_right_shape_is_calibrated_to_the_true_quantiles(truth, tmp_path):
    history, mean, deviation = truth
    study = rl.compare(
        history, PROGRAM, {"band": band()}, split=[0.1, 0.1, 0.7, 0.1], report=False, out=tmp_path
    )
    schedule = study.schedules["band"].set_index("time")
    reach = stats.norm.ppf(0.975) * deviation[schedule.index]
    np.testing.assert_allclose(schedule["up_mw"] - mean[schedule.index], reach, rtol=0.06)
    np.testing.assert_allclose(schedule["down_mw"] + mean[schedule.index], reach, rtol=0.06)

    # The band goes with its forecast, however far that is from those of training.
    day = history.between(TIMES[-24])
    higher = rl.History(day.forecast + 3000, features=day.features + 3000)
    with pytest.warns(rl.ReserveWarning):
        again = rl.load_model(tmp_path / "models/band.safetensors").predict(higher)
    np.testing.assert_allclose(again["up_mw"], schedule["up_mw"][-24:])


def test_where_the_band_is_blank_its_mean_stands_in(truth):
    history = truth[0]
    model = rl.fit(history.between(None, TIMES[1000]), PROGRAM, band())
    model = model.calibrate(history.between(TIMES[1000], TIMES[2000]))
    day = history.between(TIMES[2000], TIMES[2024])
    with pytest.warns(rl.ReserveWarning, match="missing in 24 intervals"):
        schedule = model.predict(rl.History(day.forecast, features=day.features * np.nan))
    expected = model.calibration.radius * np.hypot(30, 30)
    np.testing.assert_allclose(schedule[["up_mw", "down_mw"]], expected, rtol=0.05)


@pytest.mark.parametrize(
    ("names", "complaint"),
    [
        ({"lower": "{series}_q10"}, "needs the features 'load_q10'"),
        ({"lower": "load_p10"}, "a band of its own"),
        ({"lower": "{series}_p90", "upper": "{series}_p10"}, "has no width"),
    ],
)
def test_edges_that_are_missing_or_swapped_are_refused(truth, names, complaint):
    with pytest.raises(rl.InputError, match=complaint):
        rl.fit(truth[0], PROGRAM, band(**names))
