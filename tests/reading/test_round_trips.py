"""Random series, written in a random mix of conventions, come back as they were."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from reserve_learning.errors import InputError
from reserve_learning.reading.read_series import read_series

CHANGES = {
    "Europe/Berlin": ["2023-03-26", "2023-10-29"],
    "America/Chicago": ["2023-03-12", "2023-11-05"],
    "Australia/Adelaide": ["2023-04-02", "2023-10-01"],
    "Europe/London": ["2023-03-26", "2023-10-29"],
}


def time_columns(random, local, step):
    date = random.choice(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%y"]).item()
    clock = random.choice(["%H:%M", "%H:%M:%S", "%I:%M %p"]).item()
    wall, form = local.tz_localize(None), f"{date} {clock}"
    styles = [
        {"time": local.strftime("%Y-%m-%dT%H:%M:%S%z")},
        {"time": wall.strftime(form)},
        {"time": local.strftime(f"{form} %Z")},
        {"Date": wall.strftime(date), "Time": wall.strftime(clock)},
        {"MTU": wall.strftime(form) + " - " + (wall + step).strftime(form)},
        {"Interval end": (wall + step).strftime(form)},
        {"Interval end": (local + step).strftime(form)},
        {"Date": wall.strftime(date), "Period": pd.Series(1, wall).groupby(wall.date).cumsum()},
    ]
    return {name: list(cells) for name, cells in styles[random.integers(len(styles))].items()}


def random_export(seed):
    random = np.random.default_rng(seed)
    zone = str(random.choice(list(CHANGES)))
    step = pd.Timedelta(minutes=int(random.choice([15, 30, 60])))
    change = pd.Timestamp(random.choice(CHANGES[zone]).item())
    edges = (change + pd.Timedelta(days=days) for days in (-1, 2))
    local = pd.date_range(*edges, freq=step, tz=zone, inclusive="left")
    names = ["Süd", "load 2", "N.Y.C."][: random.integers(2, 4)]
    values = random.normal(0, 3000, (len(local), len(names))).round(2)
    values[random.random(values.shape) < 0.03] = np.nan
    marks = str.maketrans(
        random.choice([{",": ""}, {}, {",": ".", ".": ","}, {",": " ", ".": ","}])
    )
    gap = random.choice(["", "N/A", "-"])
    cells = [[gap if np.isnan(v) else f"{v:,.2f}".translate(marks) for v in row] for row in values]
    times = time_columns(random, local, step)
    stamps = list(zip(*times.values(), strict=True))
    if random.random() < 0.3:
        header = [*times, "zone", "value"]
        rows = [
            [*t, *pair]
            for t, row in zip(stamps, cells, strict=True)
            for pair in zip(names, row, strict=True)
        ]
    else:
        header, rows = [*times, *names], [[*t, *row] for t, row in zip(stamps, cells, strict=True)]
    rows = [header, *rows[:: random.choice([1, -1])]]
    if random.random() < 0.5:
        rows = [["Load by zone"], ["Exported", "2024-01-01"], [], *rows, [], ["End of report"]]
    text = io.StringIO()
    quoting = int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=str(random.choice(list(",;\t"))), quoting=quoting).writerows(rows)
    content = text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return content, zone, pd.DataFrame(values, local.tz_convert("UTC").rename("time"), names)


@pytest.mark.parametrize("seed", range(40))
def test_round_trip(read, seed):
    content, zone, expected = random_export(seed)
    pd.testing.assert_frame_equal(read(content, zone), expected, check_like=True, check_freq=False)


@pytest.mark.parametrize("seed", range(20))
def test_damage_gives_a_sound_frame_or_a_clear_error(write, seed):
    content, zone, _ = random_export(seed)
    random, damaged = np.random.default_rng(seed), bytearray(content)
    for place in random.integers(0, random.choice([100, len(content)]), 3):
        damaged[place : place + random.integers(3)] = bytes(
            random.choice(list(b'",;\n0 9-:x\xff'), 1).tolist()
        )
    path = write(bytes(damaged[: random.integers(len(damaged) * 2)]))
    try:
        frame = read_series(path, zone)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert frame.index.is_unique
        assert frame.index.is_monotonic_increasing
