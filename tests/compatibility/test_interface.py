"""The command's flags, the columns of tables, and the names of parameters stay as released."""

import json

import pytest

from tests.compatibility import interface
from tests.compatibility.stored import SAMPLES


def released(part):
    return json.loads((SAMPLES / "interface" / f"{part}.json").read_text())


def test_flags_stay():
    now = interface.flags()
    for command, flags in released("flags").items():
        assert sorted(set(flags) - set(now[command])) == [], command


@pytest.mark.parametrize("part", ["command_columns", "table_columns"])
def test_output_columns_stay_and_new_ones_follow(part):
    now = interface.PARTS[part]()
    for table, columns in released(part).items():
        assert now[table][: len(columns)] == columns, table


def test_models_keep_their_text_parameters_and_bounds():
    now = interface.models()
    for text, names in released("models").items():
        assert now[text] == names
