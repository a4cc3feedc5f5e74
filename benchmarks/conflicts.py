"""The check of records for conflicts: what it changes on labelled citations, and what it costs."""

import csv
import json
import re
import warnings
from pathlib import Path

import numpy as np

import docsim
from benchmarks.corpora import sentences
from benchmarks.harness import (
    DOCSIM,
    WORK,
    print_table,
    read_rows,
    run_process,
    run_sections,
)
from benchmarks.learned import removal_scores
from docsim.core.arrays import Array

SETS = ["sysrev-stroke", "sysrev-haematology", "sysrev-diabetes", "dblp-acm-tables"]
COLUMNS = ["title", "author", "journal", "year", "volume", "issue", "pages", "doi", "abstract"]

Citation = dict[str, str]


def labelled_citations(data: Path, name: str) -> tuple[list[Citation], Array]:
    """A set's citations, and the number of each one's true cluster."""
    if name == "dblp-acm-tables":
        rows = read_rows(data, f"{name}/left") + read_rows(data, f"{name}/right")
        links = {link["right"]: link["left"] for link in read_rows(data, f"{name}/links")}
        labels = [links.get(row["id"], row["id"]) for row in rows]
        citations = [row | {"author": row.get("authors", "").replace(",", ";")} for row in rows]
    else:
        rows = read_rows(data, f"{name}/docs")
        labels = [row["cluster"] for row in rows]
        citations = [row.get("fields") or _fields_of_lines(row["text"]) for row in rows]
    for it in citations:
        it.setdefault("journal", it.get("venue") or it.get("booktitle"))
        it.setdefault("issue", it.get("number"))
    return citations, np.unique(labels, return_inverse=True)[1]


def _fields_of_lines(text: str) -> Citation:
    """Recover sysrev-diabetes' fields. Of volume, issue and pages, any may be left out."""
    author, title, year, journal, *place = text.split("\n")
    abstract = place.pop() if len(place[-1]) > 100 else ""
    if len(place) == 1:
        names = ["pages" if "-" in place[0] else "volume"]
    else:
        names = ["volume", "issue", "pages"] if len(place) == 3 else ["volume", "pages"]
    author = re.sub(r"\.(?=[^\s.-])", ".; ", author)
    first = {"author": author, "title": title, "year": year, "journal": journal}
    return first | dict(zip(names, place, strict=False)) | {"abstract": abstract}


def _files(name: str, citations: list[Citation]) -> dict[str, Path]:
    """Write citations as a database's table, and have docsim convert all of it to RIS."""
    table, ris = WORK / f"{name}.csv", WORK / f"{name}.ris"
    with table.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, ["id", *COLUMNS], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(citation | {"id": row} for row, citation in enumerate(citations))
    ris.unlink(missing_ok=True)
    docsim.dedupe(table, within="id").write(ris)
    return {"table": table, "RIS": ris}


def citations(data: Path) -> None:
    """The shipped model was trained on these sets, so its rows show only what the check changes."""
    table = []
    for name in SETS:
        citations, truth = labelled_citations(data, name)
        for form, path in _files(name, citations).items():
            for method in ("jaccard", "learned"):
                row = [name, form, method]
                for conflicts in ("ignore", None):
                    found = docsim.dedupe(path, method=method, conflicts=conflicts).cluster
                    row += [f"{x:.3f}" for x in removal_scores(truth, np.asarray(found))]
                table.append(row)
    measures = [
        f"{run}: {it}" for run in ("Ignored", "Default") for it in ("precision", "recall", "F1")
    ]
    print_table("Removals of citations", ["Set", "Read as", "Method", *measures], table)


def speed(data: Path) -> None:
    """The check reads and compares only rows whose texts match, so here most of them do."""
    pool = list(dict.fromkeys(sentences(data)))

    def exchange(at: int, answer: str) -> dict[str, str]:
        return {"question": " ".join(pool[4 * at : 4 * at + 4]), "answer": answer}

    shapes = {
        "Every second row is a copy": lambda at: exchange(at // 2, "Yes"),
        "Every question has two answers": lambda at: exchange(at // 2, ["Yes", "No"][at % 2]),
        "One question, all options differ": lambda at: {"question": pool[0], "A": f"Gate {at}"},
    }
    table, path = [], WORK / "conflicts.jsonl"
    for name, make in shapes.items():
        for count in (10_000, 100_000):
            path.write_text("".join(json.dumps(make(at)) + "\n" for at in range(count)))
            ignored, checked = (
                run_process([*DOCSIM, "dedupe", path, "--json", *flags], repeats=2)
                for flags in (["--conflicts=ignore"], [])
            )
            held = json.loads(checked.stdout)["held_back"]
            seconds = [f"{run.seconds:.2f}" for run in (ignored, checked)]
            table.append(
                [name, f"{count:,}", f"{held:,}", *seconds, f"{checked.peak_bytes / 1e6:.0f}"]
            )
    header = ["Records", "Rows", "Held back", "Ignored: seconds", "Checked: seconds", "Checked: MB"]
    print_table("The cost of the check", header, table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", docsim.DocsimWarning)
    run_sections(__doc__, {"citations": citations, "speed": speed})
