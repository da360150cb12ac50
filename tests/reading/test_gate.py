"""The gate: its spellings, and when it closes."""

import datetime as dt
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from reserve_learning.errors import InputError
from reserve_learning.reading.gate import Gate


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("10:00", "10:00"),
        ("7:30", "07:30"),
        (dt.time(0, 5), "00:05"),
        ("6h", "6h"),
        ("6 Hours", "6h"),
        ("90min", "90min"),
        ("1h30min", "90min"),
        ("2d", "48h"),
        ("0h", "0h"),
        (dt.timedelta(hours=36), "36h"),
        (pd.Timedelta("45min"), "45min"),
    ],
)
def test_a_gate_is_written_so_that_it_parses_back(value, text):
    gate = Gate.parse(value)
    assert str(gate) == text
    assert Gate.parse(text) == Gate.parse(gate) == gate


@pytest.mark.parametrize("text", ["10:00", "07:00", "23:59", "6h"])
def test_yaml_and_overrides_keep_the_meaning(text):
    assert str(Gate.parse(OmegaConf.create(f"gate: {text}").gate)) == text
    (override,) = OverridesParser.create().parse_overrides([f"gate={text}"])
    assert str(Gate.parse(override.value())) == text


@pytest.mark.parametrize(
    "value",
    [6, 90, 10.0, True, "", "25:00", "-1h", "6", "noon", dt.timedelta(hours=-1), dt.time(1, 0, 30)],
)
def test_an_unclear_gate_is_refused(value):
    with pytest.raises(InputError, match="gate=6h"):
        Gate.parse(value)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Asia/Kolkata"])
def test_a_time_closes_on_the_local_day_before(zone):
    times = pd.date_range("2024-01-01", "2025-01-01", freq="7h", tz="UTC")
    days = [time.astimezone(ZoneInfo(zone)).date() for time in times.to_pydatetime()]
    expected = [
        dt.datetime.combine(day - dt.timedelta(1), dt.time(10), ZoneInfo(zone)) for day in days
    ]
    closes = Gate.parse("10:00").closes(times, zone)
    assert str(closes.tz) == "UTC"
    assert list(closes) == expected


def test_skipped_and_repeated_times_close_as_early_as_they_can():
    times = pd.DatetimeIndex(["2024-04-01 12:00Z", "2024-10-28 12:00Z"])
    expected = pd.DatetimeIndex(["2024-03-31 01:00Z", "2024-10-27 00:30Z"])
    assert Gate.parse("02:30").closes(times, "Europe/Berlin").equals(expected)


def test_a_lead_is_elapsed_time():
    times = pd.DatetimeIndex(["2024-03-31 03:00Z"])
    assert Gate.parse("6h").closes(times, "Europe/Berlin")[0] == pd.Timestamp("2024-03-30 21:00Z")
