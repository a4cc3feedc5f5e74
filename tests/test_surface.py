"""Everything public is pinned in `surface.txt`. Lines may be added to it, but never changed."""

import dataclasses
import importlib
import inspect
import json
import typing
from pathlib import Path

import click

import docsim
from docsim.cli.app import app
from tests.texts import SAMPLE

PINNED = Path(__file__).with_name("surface.txt")
MODULES = ["docsim", "docsim.lsh", "docsim.neighbors", "docsim.plot"]
NEW = SAMPLE.with_name("new.jsonl")
RUNS = {
    "dedupe --clusters": ["dedupe", NEW, "--against", SAMPLE, "--clusters", "-"],
    "dedupe --json": ["dedupe", NEW, "--json"],
    "dedupe --method containment --against --json": [
        *("dedupe", NEW, "--method", "containment", "--against", SAMPLE, "--json")
    ],
    "review --output": ["review", NEW, "--against", SAMPLE, "--decisions", "d.csv", "-o", "-"],
    "dedupe --annotate": ["dedupe", NEW, "--annotate", "-"],
    "dedupe --seen --json": ["dedupe", NEW, "--seen", "seen.docsim", "--json"],
    "split --json": ["split", NEW, "-o", "parts", "--json"],
    "pairs": ["pairs", SAMPLE],
    "pairs --json": ["pairs", NEW, "--json"],
    "link": ["link", NEW, NEW],
    "link --json": ["link", NEW, NEW, "--json"],
    "trim --cuts": ["trim", SAMPLE, "--unit", "words:20", "--cuts", "-"],
    "trim --json": ["trim", NEW, "--json"],
    "search": ["search", NEW, "card"],
    "search --with-text --rerank": [
        *("search", NEW, "card", "--with-text", "--label", "label", "--rerank", "wmd")
    ],
    "search --json": ["search", NEW, "card", "--json"],
    "index build --json": ["index", "build", NEW, "-o", "new.docsim", "--json"],
    "index info --json": ["index", "info", "new.docsim", "--json"],
    "search --with-passage --rerank soft": [
        *("search", NEW, "card", "--with-passage", "--rerank", "soft")
    ],
    "topics --output": ["topics", NEW, "-o", "-"],
    "topics --json": ["topics", NEW, "--json"],
    "explore": ["explore", NEW],
    "explore --json": ["explore", NEW, "-o", "map.html", "--json"],
    "sample --json": ["sample", NEW, "-n", "3", "--json"],
    "classify": ["classify", NEW, NEW],
    "classify --json": ["classify", NEW, NEW, "-o", "out.jsonl", "--json"],
    "evaluate --json": ["evaluate", NEW, NEW, "--json"],
    "evaluate --precision --json": ["evaluate", NEW, NEW, "--precision", "0.5", "--json"],
    "compare --json": ["compare", "red kite", "blue kite", "--json"],
    "tune --json": ["tune", NEW, "--json"],
    "stats --json": ["stats", NEW, "--json"],
}


def commands(name, command):
    yield name
    for parameter in (each for each in command.params if isinstance(each, click.Option)):
        choices = parameter.type.choices if isinstance(parameter.type, click.Choice) else [""]
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            yield from (f"{name} {spelling} {choice}".strip() for choice in choices)
    if isinstance(command, click.Group):
        for child in command.list_commands(None):
            yield from commands(f"{name} {child}", command.get_command(None, child))


def arguments(name, function):
    yield f"{name}()"
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is parameter.VAR_KEYWORD:
            for options in typing.get_args(parameter.annotation):
                yield from (f"{name}({key}=None)" for key in options.__annotations__)
        elif parameter.kind is parameter.VAR_POSITIONAL:
            continue
        elif parameter.kind is parameter.KEYWORD_ONLY:
            yield f"{name}({parameter.name}{default})"
        else:
            yield f"{name}({position}: {parameter.name}{default})"
            if parameter.default is None:  # which may once have been required
                yield f"{name}({position}: {parameter.name})"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("docsim")]
    # A function makes each of these, so their constructors are not public.
    is_result = dataclasses.is_dataclass(kind) or issubclass(kind, tuple) or kind is docsim.Review
    if any("__init__" in vars(base) for base in ours) and not is_result:
        yield from arguments(name, kind.__init__)
    for base in ours:
        for member in {*vars(base), *inspect.get_annotations(base)}:
            value = getattr(kind, member, None)
            if member.startswith(("_", "set_")):  # the latter are made by scikit-learn
                continue
            if inspect.isroutine(value) and not inspect.ismethoddescriptor(value):
                yield from arguments(f"{name}.{member}", value)
            else:
                yield f"{name}.{member}"


def python_names():
    for module in map(importlib.import_module, MODULES):
        for short_name in module.__all__:
            name, value = f"{module.__name__}.{short_name}", getattr(module, short_name)
            yield from (
                [name, *members(name, value)] if inspect.isclass(value) else arguments(name, value)
            )


def columns(cli):
    for name, command in RUNS.items():
        first_row = json.loads(cli(*command).stdout.splitlines()[0])
        yield from (f"output of {name}: {column}" for column in first_row)


def test_the_surface_is_the_pinned_one(cli):
    surface = sorted({*commands("docsim", app), *python_names(), *columns(cli)})
    Path("surface.txt").write_text("\n".join(surface) + "\n")
    pinned = PINNED.read_text().splitlines()
    assert not set(pinned) - set(surface), "programs that use these would break"
    assert surface == pinned, f"if these are meant for good, copy {Path('surface.txt').absolute()}"
