import pytest

from reserve_learning.errors import InputError
from reserve_learning.names import find_name, listed, match_names

KNOWN = ["load", "Load", "Wind Onshore [MW]", "Wind Onshore (imputed)", "Zone 1 net", "Zone 10 net"]


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("Load", "Load"),
        ("wind_on-shore[mw]", "Wind Onshore [MW]"),
        ("wind onshore", "Wind Onshore [MW]"),
        ("imputed", "Wind Onshore (imputed)"),
        ("zone 1", "Zone 1 net"),
        ("imputed wind", "Wind Onshore (imputed)"),
    ],
)
def test_the_strictest_match_wins(name, found):
    assert find_name(name, KNOWN, partial=True) == found


@pytest.mark.parametrize(
    ("name", "message"), [("LOAD", "could be 'load' or 'Load'"), ("imputed", "Unknown")]
)
def test_no_match_or_several_is_an_error(name, message):
    with pytest.raises(InputError, match=f"^a.csv: .*{message}"):
        find_name(name, KNOWN, where="a.csv")


def test_names_pair_one_to_one():
    assert match_names(["a", "A", "b", "-1"], ["A", "a ", "1"]) == {"a": "a ", "A": "A"}
    assert match_names(["WindForecast"], ["actual_wind_mw"], roles=True) == {
        "WindForecast": "actual_wind_mw"
    }


def test_a_long_list_is_cut_short():
    assert listed("abcd", most=2) == "'a', 'b' and 2 more"
