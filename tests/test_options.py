"""The public functions, the flags and the table of methods agree with the one table of options."""

import inspect
import re
import shlex
import shutil
import typing
from types import SimpleNamespace

import click
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import docsim
from docsim import options
from docsim.cli.app import app
from docsim.cli.flags import DeclaredOption
from docsim.methods import method_names
from docsim.options import FIELDS, RunOptions, as_words, for_shell
from tests.shell import words_of

# Each function, and the command that offers its keywords as flags.
FUNCTIONS = [
    *((getattr(docsim, name), name) for name in ("dedupe", "pairs", "trim", "review", "tune")),
    *((getattr(docsim, name), name) for name in ("link", "compare", "stats", "evaluate")),
    *((getattr(docsim, name), name) for name in ("topics", "explore", "sample", "split")),
    (docsim.Index.build, "index build"),
    (docsim.Index.add, "index add"),
    (docsim.Index.search, "search"),
    (docsim.KNNClassifier, "classify"),
]
each_function = pytest.mark.parametrize(
    ("function", "command"), FUNCTIONS, ids=[command for _, command in FUNCTIONS]
)


def keywords(function):
    parameters = inspect.signature(function, eval_str=True).parameters.values()
    assert not [it for it in parameters if it.kind is it.VAR_KEYWORD]
    return {it.name: it for it in parameters if it.name in FIELDS or it.kind is it.KEYWORD_ONLY}


def command_named(name):
    command = app
    for word in name.split():
        command = command.get_command(None, word)
    return command


def alternatives(annotation):
    """The types of a union and the values of its literals, but for None."""
    if typing.get_origin(annotation) in (typing.Union, typing.Literal, type(int | str)):
        return set().union(*map(alternatives, typing.get_args(annotation)))
    return {annotation} - {type(None)}


@each_function
def test_every_keyword_is_a_flag_of_its_command(function, command):
    flags = {it.name: it for it in command_named(command).params}
    assert keywords(function).keys() <= flags.keys()
    assert all(isinstance(flags[it], DeclaredOption) for it in keywords(function) if it in FIELDS)


@each_function
def test_keywords_have_the_declared_types_and_the_choices_of_their_flags(function, command):
    flags = {it.name: it for it in command_named(command).params}
    for name, parameter in keywords(function).items():
        kinds = alternatives(parameter.annotation)
        if isinstance(flags[name].type, click.Choice):
            assert kinds == set(flags[name].type.choices), name
        elif name in FIELDS:
            assert kinds <= alternatives(FIELDS[name].type), name


@each_function
def test_keywords_have_the_declared_defaults(function, command):
    for name, parameter in keywords(function).items():
        if name in FIELDS and FIELDS[name].default is not None and parameter.default is not None:
            expected = options.HITS if (command, name) == ("search", "k") else FIELDS[name].default
            assert parameter.default == expected, name


def test_dedupe_documents_every_keyword():
    documented = re.findall(r"^ +(\w+): ", docsim.dedupe.__doc__, re.MULTILINE)
    assert documented == list(inspect.signature(docsim.dedupe).parameters)


@pytest.mark.parametrize("command", ["dedupe", "tune", "compare", "search", "explore", "classify"])
def test_the_literal_methods_are_those_of_the_table(command):
    assert typing.get_args(getattr(options, f"{command.title()}Method")) == method_names(command)


def test_only_chosen_options_count_as_given():
    assert RunOptions(seed=1, recall=None, threads=None).given() == {}
    chosen = {"keep": "first", "header": False, "seed": 2}
    assert RunOptions(**chosen).given() == chosen
    assert RunOptions(**chosen).reading == {"header": False}


NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1)


@settings(deadline=None)
@given(st.lists(NAMES, min_size=1, max_size=3), NAMES, st.booleans(), st.floats(0, 1))
def test_options_spelled_for_a_shell_parse_to_the_same_values(text, key, header, threshold):
    chosen = {"text": tuple(text), "key": key, "header": header, "threshold": threshold}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(options, "os", SimpleNamespace(name="posix", PathLike=()))
        line = for_shell(as_words(chosen, ["-odd name.csv"]))
    assume("printf" not in line or shutil.which("sh"))
    words = words_of(line) if "printf" in line else shlex.split(line)
    parsed = command_named("dedupe").make_context("dedupe", words).params
    assert {name: parsed[name] for name in chosen} == chosen
    assert parsed["inputs"] == ("./-odd name.csv",)


def test_windows_gets_double_quotes(monkeypatch):
    monkeypatch.setattr(options, "os", SimpleNamespace(name="nt"))
    words = [r"C:\data\a.csv", "my text", 'say "hi"', "a b\\"]
    assert for_shell(words) == r'C:\data\a.csv "my text" "say ""hi""" "a b\\"'
