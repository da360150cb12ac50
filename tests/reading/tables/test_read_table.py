import numpy as np
import pytest

from reserve_learning.errors import InputError
from reserve_learning.reading.tables.read import read_table


@pytest.mark.parametrize("required", [(), ("bus", "zone")])
def test_names_stay_text_and_rows_know_their_lines(write, required):
    table = read_table(write("Zone map\n\nbus;zone\n01; NA \n\n2;1.0\n"), required=required)
    assert table.to_dict("index") == {
        4: {"bus": "01", "zone": "NA"},
        6: {"bus": "2", "zone": "1.0"},
    }


def test_a_table_of_text_alone(write):
    assert read_table(write("bus,zone\na,x\nb,y\n")).to_dict("list") == {
        "bus": ["a", "b"],
        "zone": ["x", "y"],
    }


def test_numbers_are_read_under_the_given_spelling(write):
    table = read_table(
        write("Bus;Load MW\na;1.200,5\nb;\n"), required=["bus"], numbers=["load_mw", "absent"]
    )
    assert list(table) == ["bus", "load_mw"]
    np.testing.assert_array_equal(table["load_mw"], [1200.5, np.nan])


def test_a_last_row_is_a_total_only_if_it_adds_up(write):
    for last, names in (("Total,3.5", ["a", "b"]), ("Total,9", ["a", "b", "Total"])):
        table = read_table(write(f"zone,load\na,1\nb,2.5\n{last}\n"), required=["zone"])
        assert list(table["zone"]) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,load\n1,2\n2,x\n", "line 3: 'x' in column 'load' is not a number"),
        ("bus;load\n1;1.234\n", r"ambiguous.*system\.decimal="),
        ("buss,load\n1,2\n", "'bus' is missing. Did you mean 'buss'"),
        ("bus,load,LOAD\n1,2,3\n", "all stand for 'load'"),
        ("bus,load\n", "no rows of data"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content), required=["bus"], numbers=["load"])
