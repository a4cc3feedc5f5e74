"""`docsim tune`."""

import json
from typing import TYPE_CHECKING, Any

import click

from docsim.cli.flags import (
    EMBED,
    READ,
    Command,
    flag,
    flags,
    inputs_argument,
    json_option,
    method_flag,
)
from docsim.cli.passages import heading, marked, page_width, print_beside
from docsim.cli.terminal import count_of, print_json, print_table
from docsim.errors import UsageError, preview, printable
from docsim.text.rules import STANDARD, TextRules

if TYPE_CHECKING:
    from docsim.explain.tuning.results import Example, Tuning

_BAR_WIDTH = 24
_CURVE_COLUMNS, _CURVE_LINES = 51, 5
_EIGHTHS = " ▁▂▃▄▅▆▇█"


@click.command("tune", cls=Command)
@inputs_argument
@flags("cluster", "against", "thresholds", "examples")
@method_flag("tune")
@flag("shingle", shown="auto; with --cluster searched")
@flags("normalize", "conflicts")
@flag("linkage", shown="direct; for learned average; with --cluster searched")
@flags("keep", "recall", "seed", *EMBED, "mix", *READ, "threads", "memory")
@flag("work_dir", help="Spill here.")
@json_option
def tune(inputs: Any, as_json: bool, thresholds: str | None = None, **options: Any) -> None:
    """Choose a threshold, or learn settings from known duplicates.

    Shows how many rows dedupe would remove at each threshold, with its weakest matches. With
    --cluster, searches the method, shingle, linkage and threshold, but for those that you set, and
    prints the best as a command.

    \b
    Examples:
      docsim tune corpus.jsonl
      docsim tune titles.csv --shingle char:3 --thresholds 0.3,0.4,0.5 --examples 5
      docsim tune train/ --against test.jsonl --method containment
      docsim tune labelled.csv --cluster group
    """
    try:
        levels = None if thresholds is None else [float(part) for part in thresholds.split(",")]
    except ValueError:
        raise UsageError(
            f"--thresholds must be numbers with commas between, as in 0.5,0.7; got {thresholds!r}."
        ) from None

    from docsim.explain.tuning.tune import tune

    result = tune(inputs, thresholds=levels, **options)
    if as_json:
        # Ids keep their type, and JSON has none for a date.
        print_json(json.loads(json.dumps(result.summary, default=str), parse_constant=str))
    elif result.trials:
        _print_search(result)
    else:
        _print_levels(result)
        _print_examples(result)
        _print_curve(result)


def _print_search(result: "Tuning") -> None:
    facts = result.summary
    rows = count_of(facts["searched"], "row")
    click.secho(f"Tried {count_of(facts['tried'], 'setting')} on {rows}", bold=True, nl=False)
    click.secho("  the best of each method and shingle\n", dim=True)
    print_table(["Method", "Shingle", "Linkage", "Threshold", "Score"], result.trials)
    heading("Best settings", "scores are the adjusted Rand index: 1 is perfect, 0 chance")
    removed = f"{facts['removed']:,} of {count_of(facts['documents'], 'row')}"
    click.echo(f"  {result.score:.3f}  by the command below, which removes {removed}")
    click.echo(
        f"  {result.held_out_score:.3f}  on clusters held out of the search "
        f"({facts['folds']}-fold cross-validation)"
    )
    click.echo(f"\n{printable(result.command or '')}")


def _print_levels(result: "Tuning") -> None:
    facts = result.summary
    shingle = f" of {facts['shingle']} shingles" if facts["shingle"] else ""
    click.secho(count_of(facts["documents"], "document"), bold=True, nl=False)
    others = "".join(f", {facts[name]:,} {name}" for name in ("blank", "skipped") if facts[name])
    click.secho(f"  {facts['method']}{shingle}, {facts['linkage']} linkage{others}\n", dim=True)
    most = max(1, *(level.removed for level in result.levels))
    table = [["Threshold", "Removed", "Share", "Clusters", "Bands × rows"]] + [
        [
            _threshold(level.threshold),
            f"{level.removed:,}",
            f"{level.removed / max(facts['documents'], 1):.1%}",
            f"{level.clusters:,}",
            f"{level.bands.bands} × {level.bands.rows}" if level.bands else "none",
        ]
        for level in result.levels
    ]
    if not any(level.bands for level in result.levels):
        table = [cells[:-1] for cells in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    bars = [""] + ["■" * -(-_BAR_WIDTH * level.removed // most) for level in result.levels]
    for row, (cells, bar) in enumerate(zip(table, bars, strict=True)):
        cells = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        cells.insert(3, click.style(bar.ljust(_BAR_WIDTH), fg="cyan"))
        click.echo("  ".join(click.style(cell, bold=row == 0 or None) for cell in cells))


def _print_examples(result: "Tuning") -> None:
    legend = "kept above removed, [differences] in brackets"
    for number, level in enumerate(level for level in result.levels if level.examples):
        heading(f"Weakest matches at {_threshold(level.threshold)}", "" if number else legend)
        for example in level.examples:
            _print_example(example, STANDARD.unless(result.summary.get("normalize")))


def _print_example(example: "Example", rules: TextRules) -> None:
    from rich.cells import cell_len, set_cell_size

    from docsim.explain.passages import find_passages
    from docsim.report.parts import rounded_down

    texts = (example.kept_text, example.removed_text)
    ids = [preview(str(id), 16) for id in (example.kept_id, example.removed_id)]
    for side, passages in enumerate(find_passages(*texts, rules)):
        score = "" if side else f"{rounded_down(example.similarity):.3f}"
        line = marked(texts[side], passages, side, context=24, most=3 * page_width())
        id = set_cell_size(ids[side], max(map(cell_len, ids)))
        print_beside(f"{score:>7}  {id}  ", line, lines=2)


def _print_curve(result: "Tuning") -> None:
    threshold = result.settings["threshold"]
    bands = next(level.bands for level in result.levels if level.threshold == threshold)
    if bands is None:
        return
    plan = f"{count_of(bands.bands, 'band')} of {count_of(bands.rows, 'hash', 'hashes')}"
    heading(f"Band plan at {_threshold(threshold)}", f"{plan}; the chance that a pair is checked")
    steps = _CURVE_COLUMNS - 1
    heights = [round(result.chance(step / steps) * _CURVE_LINES * 8) for step in range(steps + 1)]
    mark = round(threshold * steps)
    for line in reversed(range(_CURVE_LINES)):
        blocks = "".join(_EIGHTHS[min(max(height - 8 * line, 0), 8)] for height in heights)
        label = {_CURVE_LINES - 1: "100% ┤", _CURVE_LINES // 2: "50% ┤", 0: "0% ┤"}.get(line, "│")
        below, above = click.style(blocks[:mark], dim=True), click.style(blocks[mark:], fg="cyan")
        click.echo(f"{label:>7}{below}{above}")
    axis = ["─" if step % (steps // 5) else "┬" for step in range(steps + 1)]
    axis[mark] = "▲"
    click.echo(f"{'└':>7}{''.join(axis)}")
    ticks = "".join(f"{tick / 5:.1f}".ljust(steps // 5) for tick in range(6))
    click.echo(f"{'':6}{ticks.rstrip()}  similarity")
    click.echo(f"{'':7}▲ {result.chance(threshold):.1%} at the threshold. Every check is exact.")


def _threshold(value: float) -> str:
    return f"{value:.2f}" if round(value, 2) == value else f"{value:g}"
