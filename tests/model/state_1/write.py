"""Write a model, the state of four daily runs, and the fifth run's schedule. Run with 22f96b9."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import reserve_learning as rl


def main(folder: Path) -> None:
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024", periods=24 * 47, freq="h", tz="UTC"),
    )
    load = 5000 - 900 * np.cos(times.hour.to_numpy() * np.pi / 12) + rng.normal(0, 50, len(times))
    forecast = pd.DataFrame(
        {"load": load, "wind": rng.uniform(100, 900, len(times))}, times
    ).round()
    actual = (forecast + rng.normal(0, [450, 40], forecast.shape)).round()
    features = pd.DataFrame({"gusts": rng.normal(size=len(times))}, times).round(2)
    history = rl.History(forecast, actual, features=features)
    program = rl.zonal_program(rl.megawatts_system(history.series, generation=["wind"]))
    stage = {"steps": 5, "patience": None}
    method = rl.Method.named(
        "contextual", static=stage, contextual=stage, encoder={"hidden": [4]}, recent_errors=True
    )
    model = rl.fit(history.between(None, "2024-02-01"), program, method, gate="10:00")
    model = model.calibrate(history.between("2024-02-01", "2024-02-11"), calibration="online")
    model.save(folder / "model.safetensors")

    model, hour = rl.load_model(folder / "model.safetensors"), pd.Timedelta(hours=1)
    first = since = pd.Timestamp("2024-02-11", tz="UTC")
    with tempfile.TemporaryDirectory() as scratch:
        state = Path(scratch) / "daily.state"
        for day in pd.date_range("2024-02-12", "2024-02-15", tz="UTC"):
            rows, gate = slice(since, day + 23 * hour), day - 14 * hour
            news = rl.History(forecast[rows], actual[since : gate - hour], features=features[rows])
            model.predict(news, start=day, state=state)
            since = gate
        shutil.copy(state, folder)
        schedule = model.predict(rl.History(forecast[-24:], features=features[-24:]), state=state)
    schedule.to_csv(folder / "schedule.csv", index=False)
    forecast[first:].to_csv(folder / "forecast.csv")
    actual[first : since - hour].to_csv(folder / "actual.csv")
    features[first:].to_csv(folder / "features.csv")


if __name__ == "__main__":
    main(Path(__file__).parent)
