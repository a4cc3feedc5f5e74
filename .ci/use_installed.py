"""Use an installed docsim offline: from the shell, in a spawned process, and with no cache."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import docsim

# Every Python started in this environment from now on refuses to open a connection.
OFFLINE = """
import sys

def refuse(event, _arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit("docsim tried to use the network")

sys.addaudithook(refuse)
"""


def shell(*arguments, **environment):
    command = [Path(sys.executable).with_name("docsim"), *arguments, "--json"]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def use_commands(**environment):
    outputs = ["-o", "clean.jsonl", "--report", "report.html"]
    removed = shell("dedupe", "sample.jsonl", *outputs, **environment)["removed"]
    assert removed > 40
    learned = shell("dedupe", "sample.jsonl", "--method", "learned", **environment)
    assert learned["method"] == "learned"
    assert learned["removed"] > 40
    assert len(shell("search", "sample.jsonl", "card declined", **environment)["hits"]) == 10
    shell("classify", "sample.jsonl", "new.jsonl", "-o", "labels.jsonl", **environment)
    rows = [json.loads(line) for line in Path("labels.jsonl").read_bytes().splitlines()]
    assert sum(row["prediction"] == row["label"] for row in rows) >= 18
    assert len(shell("topics", "sample.jsonl", **environment)["topics"]) >= 6
    header, *citations = Path("references.csv").read_text("utf-8").splitlines(keepends=True)
    Path("left.csv").write_text("".join([header, *citations[:12]]), "utf-8")
    Path("right.csv").write_text("".join([header, *citations[12:]]), "utf-8")
    shell("link", "left.csv", "right.csv", "--text", "citation", "-o", "links.jsonl", **environment)
    assert len(Path("links.jsonl").read_bytes().splitlines()) >= 6
    assert shell("explore", "sample.jsonl", "-o", "map.html", **environment)["topics"] >= 6
    return removed


def use_library(classifier):
    removed = docsim.dedupe("sample.jsonl").summary["removed"]
    best = docsim.Index.build(["late parcel", "card declined"]).search("card", k=1).position[0, 0]
    return removed, best, classifier.predict(["my parcel"])[0]


def block_caches(package):
    """Put a file wherever Numba would make its cache folder, which stops even root."""
    for folder in {module.parent for module in package.rglob("*.py")}:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    return {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}


if __name__ == "__main__":
    libraries, package = Path(sysconfig.get_path("purelib")), Path(docsim.__file__).parent
    assert package.parent == libraries, "this check changes the install, so it needs its own"
    (libraries / "sitecustomize.py").write_text(OFFLINE)
    removed = use_commands()
    classifier = docsim.KNNClassifier(k=1).fit(["late parcel", "card declined"], ["post", "bank"])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(use_library, [classifier]) == (removed, 1, "post")
    assert use_commands(**block_caches(package)) == removed
    assert not list(package.rglob("*.kernel"))
    print("The install works.")
