"""Files with several issues of a forecast."""

import pandas as pd
import pytest

from reserve_learning.errors import InputError, ReserveWarning

ISSUES = ["2024-05-13 09:30Z", "2024-05-14 09:30Z", "2024-05-14 16:30Z", "2024-05-15 18:30Z"]


def four_issues(header="publishTime,startTime,wind", spell=str):
    rows = [
        f"{spell(issue)},2024-05-15 {hour}:00Z,{100 * number + hour}"
        for number, issue in enumerate(ISSUES, 1)
        for hour in (12, 13, 14)
    ]
    return "\n".join([header, *rows[::-1], ""])


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({"gate": "10:00"}, 212),
        ({"gate": "09:30"}, 212),
        ({"gate": "09:29"}, 112),
        ({"gate": "10:00", "timezone": "Europe/London"}, 112),
        ({"gate": "10:00", "duplicates": "first"}, 212),
        ({"gate": "6h"}, 312),
        ({"duplicates": "first"}, 112),
    ],
)
def test_the_gate_picks_the_latest_issue_in_time(read, options, first):
    assert read(four_issues(), **options)["wind"].tolist() == [first, first + 1, first + 2]


def test_intervals_with_no_issue_in_time_are_left_out_and_counted(read):
    frame = read(four_issues(), gate="52h")
    assert frame["wind"].to_dict() == {pd.Timestamp("2024-05-15 14:00Z"): 114}
    assert "left out 2 intervals with no issue in time" in frame.attrs["notes"][-1]
    with pytest.raises(InputError, match="no issue was published by the gate, 72h"):
        read(four_issues(), gate="3d")


def test_without_a_gate_hindsight_is_named(read):
    with pytest.warns(ReserveWarning, match="3 intervals.*published after.*gate=10:00"):
        assert read(four_issues(), duplicates="last")["wind"].tolist() == [412, 413, 414]
    with pytest.raises(InputError, match=r"4 issues.*2024-05-13 09:30.*1 of them after.*gate=6h"):
        read(four_issues())


def test_actuals_pass_the_gate(read):
    content = four_issues("publishTime,startTime,actual")
    assert read(content, gate="6h", duplicates="last")["actual"].tolist() == [412, 413, 414]
    with pytest.raises(InputError, match="latest revision"):
        read(content, gate="6h")


def test_issues_are_compared_in_utc(read):
    content = (
        "issued,time,load\n2024-10-27T02:45+02:00,2024-10-28T12:00Z,1\n"
        "2024-10-27T02:15+01:00,2024-10-28T12:00Z,2\n"
    )
    assert read(content, duplicates="last")["load"].tolist() == [2]


def test_each_issue_has_both_passes_of_a_repeated_hour(read):
    rows = [
        f"2024-10-26 {issue}:00,2024-10-27 0{hour}:00,{issue + number}"
        for issue in (10, 20)
        for number, hour in enumerate([1, 2, 2, 3])
    ]
    frame = read("\n".join(["issued,time,load", *rows, ""]), "Europe/Berlin", gate="10:00")
    assert frame["load"].tolist() == [10, 11, 12, 13]


@pytest.mark.parametrize(
    "name",
    ["Forecast Time", "LOAD_DATE", "reference_time", "as of", "evaluated_at_utc", "発表日時"],
)
@pytest.mark.parametrize("interval", ["Interval Start", "time"])
def test_an_issue_is_known_under_many_names(read, name, interval):
    frame = read(four_issues(f"{name},{interval},wind"), gate="10:00")
    assert frame["wind"].tolist() == [212, 213, 214]


@pytest.mark.parametrize("name", ["reference_time", "time"])
def test_a_forecast_time_may_be_the_interval(read, name):
    frame = read(four_issues(f"{name},forecast_time,wind"), gate="10:00")
    assert frame["wind"].tolist() == [212, 213, 214]


def test_an_issue_at_a_fixed_lead_is_one(read):
    rows = [f"2024-05-15 {hour}:00Z,2024-05-15 {hour - 1}:00Z,1" for hour in (12, 13, 14)]
    with pytest.raises(InputError, match="no issue was published"):
        read("\n".join(["Interval Start,Forecast Time,load", *rows, ""]), gate="2h")


def test_an_issue_may_have_its_date_and_time_apart(read):
    content = four_issues("Issue Date,Issue Time,time,wind", lambda t: t[:-1].replace(" ", ","))
    assert read(content, "UTC", gate="10:00")["wind"].tolist() == [212, 213, 214]


def test_an_issue_may_stand_beside_a_date_and_an_hour(read):
    rows = [f"05/0{day}/2024 09:00,05/04/2024,{h},{day}" for day in (3, 2) for h in range(1, 25)]
    content = "\n".join(["Forecast Time,Date,Hour Ending,load", *rows, ""])
    frame = read(content, "UTC", gate="10:00", date_order="mdy")
    assert frame["load"].tolist() == [3] * 24


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "headers",
    [("cutoff", "ds"), ("Stand", "Zeit"), ("timestamp", "target_time"), ("issue_time", "time")],
)
def test_overlapping_issues_are_found_under_any_header(read, headers, order):
    issues = {"2024-05-14T09:30Z": 200, "2024-05-15T12:30Z": 400, "2024-05-13T09:30Z": 100}
    if headers[0] == "issue_time":
        issues = {str(pd.Timestamp(time).value // 10**9): mw for time, mw in issues.items()}
    rows = [
        ((issued, f"2024-05-15T{hour}:00Z"), mw + hour)
        for issued, mw in issues.items()
        for hour in (12, 13, 14)
    ]
    lines = [f"{','.join(times[::order])},{mw}" for times, mw in [(headers, "wind"), *rows]]
    assert read("\n".join(lines), gate="10:00").to_dict("list") == {"wind": [212, 213, 214]}
