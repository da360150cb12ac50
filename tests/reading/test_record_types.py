"""Reports of C, I and D rows."""

import pandas as pd
import pytest

from reserve_learning.errors import InputError

TOP, END = "C,X,Y,Z,PUBLIC,2024/05/14,10:03:00,1,DEMAND,1\n", 'C,"END OF REPORT",9\n'


def section(name, column, time="INTERVAL_DATETIME"):
    rows = [f'D,REPORT,{name},1,AAA1,"2024/05/14 11:{m:02}:00",{100 + m}\n' for m in (0, 30)]
    return f"I,REPORT,{name},1,REGIONID,{time},{column}\n{''.join(rows)}"


def assert_half_hours_from_ten_thirty(values):
    assert values.tolist() == [100, 130]
    assert values.index[0] == pd.Timestamp("2024-05-14 00:30Z")


@pytest.mark.parametrize("time", ["INTERVAL_DATETIME", "SETTLEMENTDATE", "DATETIME", "PERIODID"])
@pytest.mark.parametrize("separator", ",;")
def test_times_are_ends(read, time, separator):
    content = (TOP + section("ACTUAL", "DEMAND", time) + END).replace(",", separator)
    assert_half_hours_from_ten_thirty(read(content, "UTC+10")["DEMAND"])
    assert read(content, "UTC+10", label="start").index[0] == pd.Timestamp("2024-05-14 01:00Z")


@pytest.mark.parametrize("time", ["INTERVAL_DATETIME", "SETTLEMENTDATE"])
def test_times_are_still_ends_without_the_record_types(read, time):
    lines = [line.split(",", 4)[4] for line in section("A", "DEMAND", time).splitlines(True)]
    assert_half_hours_from_ten_thirty(read("".join(lines), "UTC+10")["DEMAND"])


def test_several_tables_are_sheets(read):
    content = TOP + section("PRICE", "RRP") + section("REGIONSUM", "DEMAND") + END
    assert list(read(content, "UTC+10")) == ["RRP", "DEMAND"]
    assert list(read(content, "UTC+10", sheet="REGIONSUM")) == ["DEMAND"]
    with pytest.raises(InputError, match="REGIONSUM, line 7: '1x0'"):
        read(content.replace("130\nC", "1x0\nC"), "UTC+10")
