import numpy as np
import pandas as pd
import pytest

from reserve_learning.history.features import Record


@pytest.fixture(scope="session")
def make_record():
    """Load, wind and solar whose errors grow with their forecasts, and one idle feature."""

    def make(days, step="1h", start="2021-01-04", delay="48h"):
        random, step = np.random.default_rng(0), pd.Timedelta(step)
        count = pd.Timedelta(days=days) // step
        times = pd.date_range(start, periods=count, freq=step, tz="UTC")
        local = times.tz_convert("Europe/Madrid").tz_localize(None)
        day = -np.cos(2 * np.pi * times.hour.to_numpy() / 24)
        load = 5000 + 800 * day + 150 * random.normal(size=count)
        forecast = np.stack([load, random.uniform(50, 1000, count), 900 * day.clip(0)], 1)
        errors = forecast * [0.01, 0.15, 0.1] * random.normal(size=(count, 3)) + [40, 0, 0]
        known = np.maximum(np.arange(count) - pd.Timedelta(delay) // step, 0)
        return Record(times, local, step, forecast, errors, random.normal(size=(count, 1)), known)

    return make
