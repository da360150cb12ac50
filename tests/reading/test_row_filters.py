"""Rows kept by a cell, or by a flag that marks them as in use."""

import pytest

import reserve_learning as rl
from reserve_learning.errors import InputError


def models(yes="Y", no="N", issues=("2024-09-19 09:30",)):
    """Model A is in use for the first hour of the first issue, and E otherwise."""
    rows = [
        f"{issued},09/20/2024,{hour}:00,{value + number},{value - 900},{model},"
        f"{yes if (model == 'A') == (hour == 1 and not number) else no},N"
        for number, issued in enumerate(issues)
        for hour in (1, 2, 3)
        for model, value in (("A", 1000), ("E", 2000))
    ]
    header = "postedDatetime,DeliveryDate,HourEnding,Coast,East,Model,InUseFlag,DSTFlag"
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize("flags", [("Y", "N"), ("true", "false"), ("1", "0")])
def test_the_model_in_use_gives_the_series(read, flags):
    frame = read(models(*flags), "America/Chicago")
    assert frame.to_dict("list") == {"Coast": [1000, 2000, 2000], "East": [100, 1100, 1100]}
    assert any("3 rows that 'InUseFlag' marks" in note for note in frame.attrs["notes"])


def test_issues_may_use_different_models(read):
    content = models(issues=("2024-09-19 09:30", "2024-09-19 10:30"))
    assert read(content, "America/Chicago", gate="10:00")["Coast"].tolist() == [1000, 2000, 2000]
    assert read(content, "America/Chicago", gate="11:00")["Coast"].tolist() == [2001] * 3


def test_rows_are_kept_by_a_cell(read):
    assert read(models(), "UTC", rows={"model": "a"})["Coast"].tolist() == [1000] * 3
    assert read(models(), "UTC", rows={"InUseFlag": False})["Coast"].tolist() == [2000, 1000, 1000]
    for rows, message in [({"Model": "X"}, "A, E"), ({"Modle": "A"}, "'Model'"), ("A", "Model:A")]:
        with pytest.raises(InputError, match=message):
            read(models(), "UTC", rows=rows)


def test_a_filter_may_concern_one_side(write):
    actual = write("time,Coast,East\n2024-09-20T00:00Z,2001,1102\n", "a.csv")
    for rows in ({"Model": "E"}, {"forecast": {"Model": "E"}}):
        history = rl.read_history(write(models()), actual, timezone="UTC", rows=rows)
        assert history.errors.iloc[0].tolist() == [1, 2]


def test_a_model_that_is_not_in_use_can_be_picked_or_selected(read, write):
    assert read(models(), "UTC", columns=["E"]).iloc[0].to_dict() == {"Coast": 2000, "East": 1100}
    assert read(models(), "UTC", columns={"x": "a coast"})["x"].tolist() == [1000] * 3
    assert read(models(), "UTC", columns=["Coast"])["Coast"].tolist() == [1000, 2000, 2000]
    history = rl.read_history(write(models()), timezone="UTC").between("2024-09-20T01:00")
    assert history.series == ("Coast", "East")
    assert history.select(["A Coast", "Coast"]).forecast.iloc[0].tolist() == [1000, 2000]
    actual = write("time,Coast\n2024-09-20T01:00Z,1003\n", "a.csv")
    picks = {"forecast_columns": ["A Coast"], "actual_columns": ["Coast"]}
    errors = rl.read_history(write(models()), actual, timezone="UTC", **picks).errors
    assert errors["A Coast"].dropna().tolist() == [3]


def test_rivals_may_go_by_any_header(read):
    content = models("X", "").replace("Model,InUseFlag", "Vendor name,Official")
    assert read(content, "UTC")["Coast"].tolist() == [1000, 2000, 2000]


def test_a_status_leaves_out_no_rows(read):
    rows = [f"2024-01-01T{hour:02}:00Z,{'N' if hour == 3 else 'Y'},{hour}" for hour in range(24)]
    assert len(read("\n".join(["time,active,load", *rows]))) == 24
    sites = [f"{row},{site}" for row in rows[4:8] for site in "abc"]
    sites = [row.replace("Y", "N") if row.endswith("c") else row for row in sites]
    assert list(read("\n".join(["time,active,load,site", *sites]))) == ["a", "b", "c"]
