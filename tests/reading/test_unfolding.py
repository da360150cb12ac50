"""Tables whose days or intervals run across the columns."""

import pandas as pd
import pytest

import reserve_learning as rl


def report(days, generated="", offset=0):
    lines = [
        '"C","Wind forecast"',
        f'"C","Report generated {generated}"' if generated else '"C",""',
        '"H","",,' + ",".join(f'"Day {n}"' for n in range(1, len(days) + 1)),
        '"D","Date","Hour Ending",' + ",".join(f'"02/{day}/2024"' for day in days),
        *(
            f'"D",,{h:02},' + ",".join(str(100 * d + h + offset) for d in days)
            for h in range(1, 25)
        ),
        '"T","24 lines"',
    ]
    return "\n".join([*lines, ""])


def expected(days):
    return [100 * day + hour for day in days for hour in range(1, 25)]


@pytest.mark.parametrize("days", [[25], [25, 26], range(20, 27)])
def test_a_column_for_each_day(read, days):
    frame = read(report(days), "America/New_York")
    assert frame["value"].tolist() == expected(days)
    assert frame.index[0] == pd.Timestamp(f"2024-02-{days[0]} 05:00Z")


def test_blank_hours_and_a_repeated_one(read):
    hours = ["01", "02", "02X", *(f"{hour:02}" for hour in range(3, 25))]
    rows = [
        f'"D",,{hour},{n if n > 9 else ""},{100 + n if n else ""}' for n, hour in enumerate(hours)
    ]
    head = ['"H","",,"Day 1","Day 2"', '"D","Date","Hour Ending","11/02/2024","11/03/2024"']
    frame = read("\n".join([*head, *rows, '"T","25 lines"', ""]), "America/New_York")
    long_day = frame["value"]["2024-11-03 04:00Z":]
    assert long_day.tolist() == list(range(101, 125))
    assert list(long_day.index) == list(pd.date_range("2024-11-03 05:00Z", periods=24, freq="h"))


def test_overlapping_reports_are_issues(write):
    write(report([25, 26], "02/24/2024 09:25 EST"), "wind/b.csv")
    folder = write(report([26], "02/25/2024 10:25 EST", 50), "wind/a.csv").parent
    early, late = (rl.read_series(folder, "America/New_York", gate=g) for g in ("10:00", "11:00"))
    assert early["value"].tolist() == expected([25, 26])
    assert (late - early)["value"].tolist() == [0] * 24 + [50] * 24


@pytest.mark.parametrize(("corner", "hour"), [("", "{}"), ("Zeit", "{}:00"), ("Stunde", "{}")])
def test_a_plain_matrix_with_totals(read, corner, hour):
    rows = [f"{hour.format(h)};{2500 + h},5;{2600 + h},5;0" for h in range(1, 25)]
    content = "\n".join([f"{corner};25.02.2024;26.02.2024;Summe", *rows, "Summe;1;2;3", ""])
    frame = read(content, "UTC")
    assert (frame["value"] - 0.5).tolist() == expected([25, 26])
    assert frame.index[0] == pd.Timestamp("2024-02-25 00:00Z")


def test_a_row_for_each_series(read):
    frame = read("zone,2024-02-25T00:00Z,2024-02-25T01:00Z\nnorth,1,2\nsouth,3,4\n")
    assert frame.to_dict("list") == {"north": [1, 2], "south": [3, 4]}


def test_dates_in_a_title_are_no_header(read):
    frame = read("Period,2024-02-25,2024-02-26\nYear,Month,Day,Hour,load\n2024,2,25,0,7\n", "UTC")
    assert frame["load"].tolist() == [7]
