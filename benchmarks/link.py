"""`link` with no options, by models that did not see the tables' domain, and its speed."""

import csv
import json
import math
import sys
import warnings
from collections.abc import Callable
from itertools import permutations
from pathlib import Path
from random import Random

import docsim
from benchmarks.harness import (
    ROOT,
    WORK,
    print_table,
    read_rows,
    released_tree,
    run_process,
    run_sections,
)
from benchmarks.learned import compare_bounds, held_out, print_with_mean
from training.corpora import LINKED
from training.synthetic.language import mistype

WITHOUT_LINK = "3934386"  # the last release that had no `link`
FEW_PARTNERS = ["amazon-google", "dblp-acm-tables", "wiki-organisations"]
MEASURES = ["Precision", "Recall", "F1"]

Row = dict[str, str]


def _tables(data: Path, name: str) -> list[list[Row]]:
    return [read_rows(data, f"{name}/{part}") for part in ("left", "right", "links")]


def _links(data: Path, name: str, left: list[Row], right: list[Row]) -> set[tuple[str, str]]:
    with held_out(data, LINKED[name]):
        joined = docsim.link(left, right)
    return set(zip(joined["left"], joined["right"], strict=True))


def _scores(found: set[tuple[str, str]], links: list[Row]) -> list[float]:
    right = len(found & {(link["left"], link["right"]) for link in links})
    return [right / max(len(found), 1), right / len(links), 2 * right / (len(found) + len(links))]


def quality(data: Path) -> None:
    """The whole tables, and then with every tenth link: the others' right rows are deleted."""
    whole, few = {}, {}
    for name in LINKED:
        left, right, links = _tables(data, name)
        whole[name] = _scores(_links(data, name, left, right), links)
        if name in FEW_PARTNERS:
            gone = {it["right"] for it in links} - {it["right"] for it in links[::10]}
            rest = [row for row in right if row["id"] not in gone]
            kept = [link for link in links if link["right"] not in gone]
            few[name] = _scores(_links(data, name, left, rest), kept)
    print_with_mean("Links", MEASURES, whole)
    print_with_mean("Links with few partners", MEASURES, few)


def unrelated(data: Path) -> None:
    """Each left table with the other sets' right tables, and with its own less all partners."""
    tables = {name: _tables(data, name) for name in LINKED}
    shares: dict[str, list[float]] = {name: [] for name in LINKED}
    for name, other in permutations(LINKED, 2):
        left = tables[name][0]
        shares[name].append(len(_links(data, name, left, tables[other][1])) / len(left))
    rows = []
    for name, (left, right, links) in tables.items():
        gone = {link["right"] for link in links}
        rest = [row for row in right if row["id"] not in gone]
        own = f"{len(_links(data, name, left, rest)) / len(left):.2%}" if rest else "no rows"
        rows.append([name, f"{max(shares[name]):.2%}", own])
    header = ["Left table", "The worst of three unrelated tables", "Its own without partners"]
    print_table("Left rows that are linked", header, rows)


def _people(data: Path, random: Random) -> Callable[[], Row]:
    rows = read_rows(data, "historical-people/docs")
    names = {"first_name": "first_name", "surname": "surname", "town": "birth_place"}
    pools = {name: [row[own] for row in rows if row[own]] for name, own in names.items()}
    return lambda: (
        {name: random.choice(pool) for name, pool in pools.items()}
        | {
            "address": f"{random.randint(1, 300)} {random.choice(pools['surname'])} road",
            "phone": f"0{random.randrange(10**9, 10**10)}",
        }
    )


def _products(data: Path, random: Random) -> Callable[[], Row]:
    rows = read_rows(data, "abt-buy/left") + read_rows(data, "amazon-google/right")
    titles = " ".join(row.get("name") or row["title"] for row in rows).split()
    prose = " ".join(row["description"] for row in rows).split()

    def passage(words: list[str], count: int) -> str:
        start = random.randrange(len(words) - count)
        return " ".join(words[start : start + count])

    return lambda: {
        "name": f"{passage(titles, 3)} {passage(titles, 3)} kx{random.randrange(10**5)}",
        "description": " ".join(passage(prose, 10) for _ in range(4)),
        "price": f"{random.lognormvariate(4, 1):.2f}",
    }


def _table_files(
    data: Path, make: Callable[[Path, Random], Callable[[], Row]], size: int
) -> list[Path]:
    """Two CSV files of made-up rows. Half of the right rows are left rows with typos."""
    paths = [WORK / f"link{make.__name__}-{size}-{side}.csv" for side in ("left", "right")]
    random = Random(0)
    row = make(data, random)
    left = [row() for _ in range(size)]
    right = [{k: mistype(random, value, 0.02) for k, value in it.items()} for it in left[::2]]
    right += [row() for _ in range(size - len(right))]
    for path, rows in zip(paths, (left, random.sample(right, size)), strict=True):
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([list(rows[0]), *(it.values() for it in rows)])
    return paths


def speed(data: Path) -> None:
    """Whole processes, file to file, beside the release's `dedupe --against --method learned`."""
    command, output, table = [sys.executable, "-P", "-m", "docsim"], WORK / "linked.csv", []
    for name, make in (("People", _people), ("Products", _products)):
        (left, right), large = (_table_files(data, make, size) for size in (25_000, 250_000))
        runs = [
            (
                released_tree(WITHOUT_LINK),
                ["dedupe", left, "--against", right, "--method", "learned"],
                3,
            ),
            (ROOT, ["link", left, right], 3),
            (ROOT, ["link", *large], 1),
        ]
        seconds = [math.inf] * len(runs)
        for turn in range(3):  # in turns, so that a busy host slows all alike
            for place, (tree, words, repeats) in enumerate(runs):
                if turn >= 3 - repeats:
                    run = run_process(
                        [*command, *words, "-o", output, "--json"],
                        environment={"PYTHONPATH": str(tree)},
                        output=output,
                    )
                    seconds[place] = min(seconds[place], run.seconds)
        before, small, tenfold = seconds
        figures = (before, small, small / before, tenfold, tenfold / small)
        links = f"{json.loads(run.stdout)['links']:,}"
        table.append([name, *(f"{x:.1f}" for x in figures), links, run.peak_bytes // 10**6])
    header = ["Tables", "Release, s", "`link`, s", "Ratio", "Ten times the rows, s", "Ratio"]
    print_table("Speed at 25,000 rows a side", [*header, "Its links", "Its peak MB"], table)


def bounded(data: Path) -> None:
    """A million people and half a million products, with and without a bound on memory."""
    people, products = _table_files(data, _people, 500_000), _table_files(data, _products, 250_000)
    both = WORK / "people.csv"
    both.write_bytes(people[0].read_bytes() + people[1].read_bytes().partition(b"\n")[2])
    compare_bounds(
        {
            "People, `link`": ["link", *people],
            "People, `dedupe`": ["dedupe", both, "--method", "learned"],
            "Products, `link`": ["link", *products],
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    run_sections(
        __doc__, {section.__name__: section for section in (quality, unrelated, speed, bounded)}
    )
