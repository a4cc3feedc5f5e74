"""`--config`: a command's options from a TOML file, or from the `--json` summary of a run.

The values are spelled as arguments, so they are checked just as those that the user types.
"""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from docsim.cli.terminal import print_json
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.version import __version__

_BY_METHOD = ("threshold", "shingle", "keep", "linkage")  # whose defaults a summary fills in
_NO_SETTINGS = ("config", "as_json", "help")


def with_config(typed: click.Context, words: list[str]) -> list[str]:
    """Add the settings of `--config` to a command's `words`, which `typed` has parsed."""
    from difflib import get_close_matches

    path, options, inputs = typed.params["config"], list[str](), list[str]()
    known = {_key_of(param): param for param in typed.command.params if param.name != "config"}
    for key, value in _read_settings(path, typed).items():
        param = known.get(key.replace("-", "_"))
        if param is None:
            guess = "".join(f" Did you mean {it}?" for it in get_close_matches(key, known, 1))
            raise UsageError(f"{path}: {typed.info_name} has no option {key!r}.{guess}")
        name, items = str(param.name), value if isinstance(value, list) else [value]
        is_typed = typed.get_parameter_source(name) is ParameterSource.COMMANDLINE
        if value is None or (is_typed and typed.params.get(name) not in (None, ())):
            continue
        if isinstance(param, click.Option):
            options += _spelled(param, items, f"{path}: {key}")
        else:
            inputs += map(str, items)
    return [*options, *words, *["--"] * ("--" not in words), *inputs]


def print_record(summary: Mapping[str, Any], **chosen: Any) -> None:
    """Print a summary as JSON, with the `version` and the `settings` that repeat the command.

    An option that was not given has its value in `chosen`, or else null for its default.
    """
    from docsim.io.storage.files import without_secrets

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return list(map(plain, value)) or None
        return without_secrets(value) if isinstance(value, str) else value

    context, settings = click.get_current_context(), {}
    for param in (it for it in context.command.params if it.name not in _NO_SETTINGS):
        value = plain(context.params[str(param.name)])
        settings[_key_of(param)] = chosen.get(str(param.name)) if value is None else value
    print_json({**summary, "version": __version__, "settings": settings})


def _key_of(param: click.Parameter) -> str:
    return max(param.opts, key=len).lstrip("-").replace("-", "_")


def _spelled(option: click.Option, items: list[Any], place: str) -> Iterator[str]:
    """Spell an option's values as arguments. A list repeats it, or else is joined by commas."""
    if any(isinstance(it, bool) != option.is_flag or isinstance(it, list) for it in items):
        kind = "true or false" if option.is_flag else "a number or a text"
        raise UsageError(f"{place} must be {kind}; got {json.dumps(items[-1], default=str)}.")
    if option.is_flag:
        yield from option.opts[:1] if any(items) else option.secondary_opts[:1]
        return
    values = [
        ",".join(f"{name}={share}" for name, share in it.items())
        if isinstance(it, dict)
        else str(it)
        for it in items
    ]
    takes_commas = ",..." in (option.metavar or "")
    if len(values) > 1 and not (option.multiple or takes_commas):
        raise UsageError(f"{place} takes one value, not a list.")
    for value in values if option.multiple or not values else [",".join(values)]:
        try:
            option.type.convert(value, option, None)
        except click.BadParameter as error:
            raise UsageError(f"{place}: {error.message}") from None
        yield from (option.opts[0], value)


def _read_settings(path: str, context: click.Context) -> Mapping[str, Any]:
    """Return a summary's settings, or the table of the running command."""
    import tomllib

    try:
        text = Path(path).expanduser().read_text("utf-8-sig")
        is_summary = text.lstrip().startswith("{")
        content = json.loads(text) if is_summary else tomllib.loads(text + "\n")
    except OSError as error:
        raise UsageError(f"{path}: cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is neither TOML nor a --json summary: {error}.") from None
    if is_summary:
        if not isinstance(content.get("settings"), dict):
            raise UsageError(f"{path} is a summary without settings, so it cannot be repeated.")
        if (version := content.get("version", __version__)) != __version__:
            warn(f"{path} is from docsim {version}, and this is {__version__}.")
        settings, method = dict(content["settings"]), context.params.get("method")
        if method not in (None, settings.get("method")) and settings.keys() & _BY_METHOD:
            warn(f"{path} is of another method, so its {', '.join(_BY_METHOD)} are not used.")
            return {name: value for name, value in settings.items() if name not in _BY_METHOD}
        return settings
    return _own_table(content, path, context)


def _own_table(content: dict[str, Any], path: str, context: click.Context) -> dict[str, Any]:
    """Return the running command's table. Raises if a table on the way names no command."""
    root, names = context, list[str]()
    while root.parent:
        root, names = root.parent, [str(root.info_name), *names]
    group: Any = root.command
    for depth, name in enumerate(names):
        commands = group.list_commands(root) if isinstance(group, click.Group) else [name]
        if odd := [it for it in content if it not in commands or not isinstance(content[it], dict)]:
            raise UsageError(
                f"{path}: {'.'.join([*names[:depth], odd[0]])!r} is not the table of a command. "
                f"Put the options below a line such as [{'.'.join(names)}]."
            )
        content, group = content.get(name, {}), group.get_command(root, name)
    if not content:
        warn(f"{path} has no table [{'.'.join(names)}], so it sets nothing.")
    return dict(content)
