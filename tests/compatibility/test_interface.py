"""A program written against a release keeps working."""

import ast
import json
from importlib import import_module

import pytest

from tests.compatibility import interface
from tests.compatibility.stored import SAMPLES


def released(part):
    return json.loads((SAMPLES / "interface" / f"{part}.json").read_text())


def test_each_name_is_importable_from_the_module_that_defined_it():
    public = dict(interface.public_objects())
    for name, module in released("homes").items():
        assert getattr(import_module(module), name.rpartition(".")[2]) is public[name], name


def parsed(arguments):
    """Return the positional names in order, and each name with its default or None."""
    given = ast.parse(f"def f({arguments.replace('<factory>', '...')}): ...").body[0].args
    positional = [each.arg for each in given.args]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults]
    names = [*positional, *(each.arg for each in given.kwonlyargs)]
    texts = (each and ast.unparse(each) for each in (*defaults, *given.kw_defaults))
    stars = {star: "" for star, there in (("*", given.vararg), ("**", given.kwarg)) if there}
    return positional, dict(zip(names, texts, strict=True)) | stars


def accepts_old_calls(old, new):
    (old_order, old_defaults), (order, defaults) = parsed(old), parsed(new)
    return (
        order[: len(old_order)] == old_order
        and old_defaults.items() <= defaults.items()
        and all(defaults[name] is not None for name in defaults.keys() - old_defaults.keys())
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a, b=1, d=2, *, c=2, e=3", True),
        ("a, b=1, c=2", True),
        ("x, b=1, *, c=2", False),
        ("a, d=2, b=1, *, c=2", False),
        ("a, b=2, *, c=2", False),
        ("a, b=1", False),
        ("a, b=1, *, c=2, e", False),
    ],
)
def test_the_comparison_of_arguments_tells_additions_from_breaks(new, accepted):
    assert accepts_old_calls("a, b=1, *, c=2", new) is accepted


# Released defaults that gave wrong results, and what they became.
MENDED_DEFAULTS = {
    "n_paths=5000": "n_paths=None",
    "method='kl'": "method=None",
    "kind='nid'": "kind='robust'",
}


def mended(name, arguments):
    for old, new in (
        MENDED_DEFAULTS.items() if arguments and "QuantileFit.forecast" not in name else ()
    ):
        arguments = arguments.replace(old, new)
    return arguments


def test_names_and_arguments_stay():
    now = interface.signatures()
    then = {name: mended(name, old) for name, old in released("signatures").items()}
    assert sorted(then.keys() - now.keys()) == []
    called = {name: old for name, old in then.items() if old is not None}
    assert [name for name, old in called.items() if not accepts_old_calls(old, now[name])] == []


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
