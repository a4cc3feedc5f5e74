"""Click options made from the table in `docsim.options`, and the command class that takes them.

A command names its options with `flags`. Its function gets those that the user gave as keywords,
with the values that a Python user would pass, so the library's defaults stand for the others.
"""

import os
import sys
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from docsim import methods
from docsim.cli.config import with_config
from docsim.errors import DataError, MissingInputError, UsageError, preview
from docsim.options import (
    FIELDS,
    FLAGS,
    READING,
    READING_OPTIONS,
    RERANKING,
    RESOURCES,
    VECTORS,
    alternatives,
    as_words,
    flag_of,
    for_shell,
)

_WORDS = "docsim.words"
_FEW_FILES, _FEW_BYTES = 16, 1 << 20
Function = TypeVar("Function", bound=Callable[..., Any])

READ = tuple(name for name in READING_OPTIONS if name != "label")
EMBED = ("encoder", "vectors", "stop_words", "embedding_column")
RERANK = ("rerank", "candidates", "word_weights")
SCALE = ("threads", "memory", "work_dir", "scheduler")

inputs_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON object."
)


class DeclaredOption(click.Option):
    """A flag for a field of `RunOptions`."""


class _RerankChoice(click.Choice):  # type: ignore[type-arg]
    """The choices of `--rerank` outside search, which say why search's own is not among them."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value in methods.SEARCH_RERANKERS:
            methods.Reranking.of(value)
        return super().convert(value, param, ctx)


class Command(click.Command):
    """A command whose options come from `flags`."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        help = (
            "Take options from this command's table in a file, or from the --json summary of a "
            "run. Flags overrule it."
        )
        self.params.append(click.Option(["--config"], metavar="FILE.toml", help=help))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = list(args)
        if any(word.startswith("--config") for word in words):
            typed = click.Context(self, ctx.parent, ctx.info_name, resilient_parsing=True)
            super().parse_args(typed, list(words))
            args = with_config(typed, words) if typed.params.get("config") else args
        ctx.allow_extra_args, ctx.meta[_WORDS] = True, words  # they are refused below, with advice
        try:
            rest = super().parse_args(ctx, args)
        except click.BadArgumentUsage:  # whose message has the parameter's name in the code
            ctx.fail(f"Missing argument: give {' '.join(self.collect_usage_pieces(ctx)[1:])}.")
        if rest and not ctx.resilient_parsing:
            output = "-o before an output, and " * ("output" in ctx.params)
            ctx.fail(
                f"Got unexpected extra argument ({preview(' '.join(rest))}). Put {output}quotes "
                "around a text or a name with spaces."
            )
        inputs = ctx.params.get("inputs") or ()
        # An unquoted `--against test*` would make inputs of all the references but the first.
        for word, _, following in zip(words, words[1:], words[2:], strict=False):
            if word == "--against" and following in inputs and len(inputs) > 1:
                raise UsageError(
                    f"Is {following} an input or a reference? Put the inputs before --against, and "
                    "quote a glob of references or repeat --against for each."
                )
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        from docsim.core.resources import thread_count
        from docsim.io.storage.files import head_start

        options = ctx.params
        reads_in_its_own_way = any(map(options.get, ("memory", "scheduler", "stream")))
        suits = not reads_in_its_own_way and (options.get("threads") or thread_count(None)) > 1
        if "pyarrow" not in sys.modules and _are_small(options.get("inputs", ())):
            # Arrow's own allocator would first clear two large pages of memory.
            os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        with head_start(options.get("inputs", ()) if suits else ()) as started:
            return self._call(ctx, started)

    def _call(self, ctx: click.Context, started: Any) -> Any:
        from docsim.io import Paths, writes_skipped

        declared = {option.name for option in self.params if isinstance(option, DeclaredOption)}
        keywords = {
            name: Paths(value, started) if name in ("inputs", "against", "corpus") else value
            for name, value in ctx.params.items()
            if name != "config" and (name not in declared or value not in (None, ()))
        }
        assert self.callback
        try:
            return ctx.invoke(writes_skipped(self.callback), **keywords)
        except MissingInputError as error:
            raise DataError(error.args[0] + self._advice_on(error.name, ctx)) from None

    def _advice_on(self, name: str, ctx: click.Context) -> str:
        """Say what else a word that names no file may have been meant as, if anything."""
        query = ctx.params.get("query") or ""
        if name == ctx.params.get("source") and os.path.exists(query):  # noqa: PTH110 (may be long)
            return f" Put the documents first: {for_shell(['docsim', 'search', query, name])}"
        if not any(it.name == "inputs" and it.nargs == -1 for it in self.params):
            return ""
        words, others = ctx.meta[_WORDS], ctx.params["inputs"][1:]
        repeatable = {flag for it in self.params if it.multiple for flag in it.opts}
        for word, following in zip(words, words[2:], strict=False):
            if following == name and name in others and word in repeatable:
                return f" If it is a further value of {word}, repeat {word} before it."
        lacks_output = "output" in ctx.params and not ctx.params["output"]
        is_last = name in others[-1:]
        return " If it is the output, put -o before it." if lacks_output and is_last else ""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the command's own options first, and the shared ones under headings."""
        headings = ("Options", VECTORS, RERANKING, READING, RESOURCES)
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                is_declared = isinstance(option, DeclaredOption)
                heading = FLAGS[str(option.name)].section if is_declared else None
                sections[heading or "Options"].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _are_small(names: Sequence[str]) -> bool:
    """Return whether some inputs are a few local files that have little in them."""
    is_local = 0 < len(names) <= _FEW_FILES and all(map(os.path.isfile, names))
    return is_local and sum(map(os.path.getsize, names)) < _FEW_BYTES


def flags(*names: str) -> Callable[[Function], Function]:
    """Give a command the flags of these fields of `RunOptions`, in this order."""

    def decorate(function: Function) -> Function:
        for name in reversed(names):
            function = flag(name)(function)
        return function

    return decorate


def flag(name: str, *, shown: object = None, **changes: Any) -> Callable[[Function], Function]:
    """Give a command the flag of one field of `RunOptions`.

    `changes` overrule the settings of the click option, and `shown` the default that its help
    names. They are for a command in which the option has a narrower meaning.
    """
    declared, spelling = FLAGS[name], flag_of(name)
    settings = {"metavar": declared.metavar, "multiple": declared.multiple, "help": declared.help}
    kinds = list(alternatives(FIELDS[name].type))
    if bool in kinds and type(None) in kinds:
        spelling += f"/--no-{name}"
    settings |= changes if "type" in changes else _parsing(name, kinds) | changes
    default = (declared.default or FIELDS[name].default) if shown is None else shown
    if default:
        settings["help"] = f"{settings['help']}  [default: {default}]"
    return click.option(spelling, name, cls=DeclaredOption, **settings)


def method_flag(command: methods.Command) -> Callable[[Function], Function]:
    """Give a command `--method`, with its choices and default from the table of methods."""
    names = methods.method_names(command)
    listed = "; ".join(f"{name}: {methods.METHODS[name].summary}" for name in names)
    default = methods.default_method(command)
    if (other := methods.default_method(command, with_embeddings=True)) != default:
        default += f"; {other} with --encoder or --embedding-column"
    help = f"{FLAGS['method'].help} {listed}."
    return flag("method", type=click.Choice(names), help=help, shown=default)


def count_option(spelling: str, default: int, help: str) -> Callable[[Function], Function]:
    """Give a command an option of its own that takes a whole number of at least 1."""
    kind = click.IntRange(min=1)
    return click.option(
        spelling, type=kind, default=default, show_default=True, metavar="N", help=help
    )


def _parsing(name: str, kinds: list[Any]) -> dict[str, Any]:
    """Return the click settings that parse an option of these types. The library checks ranges."""
    words = [kind for kind in kinds if isinstance(kind, str)]
    number = next((kind for kind in kinds if kind in (int, float)), None)
    if name == "sheet":
        return {"multiple": True, "callback": _only_sheet}
    if name == "rerank":
        return {"type": _RerankChoice(methods.RERANKERS)}
    if bool in kinds:
        return {"is_flag": True, "default": None}
    if str in kinds:
        return {}
    if number:
        return {"callback": partial(_number_or_word, number)} if words else {"type": number}
    return {"type": click.Choice(words)} if words else {}


def _number_or_word(number: type, _context: object, _option: object, value: str | None) -> object:
    try:
        return value and number(value)
    except ValueError:
        return value


def _only_sheet(_context: object, _option: object, names: list[str]) -> str | None:
    if len(names) > 1:
        raise click.BadParameter("one sheet of a workbook is read at a time.")
    return names[0] if names else None


def main_output(output: str | None, others: list[str | None], *, as_json: bool) -> str | None:
    """Return where the results go. Without `-o` that is standard output, if it is free for them."""
    if as_json and "-" in (output, *others):
        raise UsageError("--json prints to standard output, so write the results to a file.")
    if output is None and not as_json and "-" not in others and not sys.stdout.isatty():
        return "-"
    return output


def given_arguments(*, without: Collection[str] = ()) -> list[str]:
    """Spell the running command's inputs and options again, but for the options in `without`."""
    context = click.get_current_context()
    given = {
        option.opts[0]: context.params[name]
        for option in context.command.params
        if isinstance(option, click.Option)
        and (name := str(option.name)) not in (*without, "config")
        and context.get_parameter_source(name) is ParameterSource.COMMANDLINE
    }
    return as_words(given, context.params["inputs"])
