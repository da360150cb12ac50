"""Clock times that are written as plain digits."""

import pandas as pd
import pytest


@pytest.mark.parametrize(
    "header",
    [
        "日付(yyyymmdd),時間コマ(1時～48時),時間帯_自(HH:MI),時間帯_至(HH:MI)",  # noqa: RUF001
        "DATE,時間コマ,時間帯＿自,時間帯＿至",  # noqa: RUF001
        "Päivä,Jakso,Alkaa,Päättyy",
    ],
)
@pytest.mark.parametrize("pattern", ["{:02}{:02}", "{}{:02}", "{}:{:02}"])
def test_clock_columns_are_no_series(read, header, pattern):
    clocks = [pattern.format(n // 2, n % 2 * 30) for n in range(49)]
    rows = [f"20240515,{n + 1},{clocks[n]},{clocks[n + 1]},{1000 + n}" for n in range(48)]
    frame = read("\n".join([f"{header},load", *rows, ""]), "Asia/Tokyo")
    assert frame.to_dict("list") == {"load": list(range(1000, 1048))}
    assert frame.index[0] == pd.Timestamp("2024-05-14 15:00Z")


def test_round_values_are_still_a_series(read):
    rows = [f"2024-05-15T{hour:02}:00Z,{hour * 100},{1000 + hour * 5}" for hour in range(24)]
    assert list(read("\n".join(["time,a,b", *rows, ""]))) == ["a", "b"]
