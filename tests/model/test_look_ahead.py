"""Nothing that comes later changes a requirement, whichever method reads it."""

import pandas as pd
import pytest

import reserve_learning as rl
from reserve_learning.settings import CONF

NAMES = sorted(file.name.removesuffix(".yaml") for file in (CONF / "method").iterdir())
ZONE = "Europe/Berlin"
PROGRAM = rl.zonal_program(rl.megawatts_system(["wind"], generation=["wind"]))
# The clocks change at 02:00 on the 31st.
TIMES = pd.date_range(end="2024-04-03", periods=700, freq="h", tz=ZONE)
CHANGE = pd.Timestamp("2024-03-31 10:00", tz=ZONE)


@pytest.mark.parametrize(
    ("imbalance", "gate", "first_to_know"),
    [(False, "10:00", "2024-04-02 00:00"), (True, "2h", "2024-03-31 13:00")],
)
@pytest.mark.parametrize("name", [name for name in NAMES if rl.Method.named(name).recent_errors])
@pytest.mark.filterwarnings("ignore:Check the feed")
def test_no_later_input_changes_a_requirement(
    small_history, stepped, name, imbalance, gate, first_to_know
):
    forecast, errors = (
        side[["wind"]][:700].set_axis(TIMES)
        for side in (small_history.forecast, small_history.errors)
    )
    tables = {"forecast": forecast, "errors": errors, "features": forecast.add_prefix("on ") ** 0.5}

    def history(forecast, errors, features):
        if imbalance:
            return rl.History.from_imbalance(errors, features=features)
        return rl.History(forecast, forecast + errors, features=features)

    whole = history(**tables)
    model = rl.fit(whole.between(None, TIMES[500]), PROGRAM, stepped(name), gate=gate)
    model = model.calibrate(whole.between(TIMES[500], TIMES[560]), calibration="online")
    before = model.predict(whole, start=TIMES[560]).set_index("time").drop(columns="zone")

    def changed_at(table, by):
        other = tables | {table: tables[table].add(by * (TIMES >= CHANGE), axis=0)}
        after = model.predict(history(**other), start=TIMES[560]).set_index("time")
        return before.index[((before - after[before.columns]).abs() > 1e-7).any(axis=1)]

    found = changed_at("errors", 200)
    assert len(found)
    assert found[0] >= pd.Timestamp(first_to_know, tz=ZONE)
    for table in ("forecast", "features"):
        assert (changed_at(table, 3) >= CHANGE).all()
