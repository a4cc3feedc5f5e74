"""Runs that call every kernel. `python -m tests.kernel_calls` lists their signatures anew.

The list is what `docsim compile` compiles. A new kernel needs a run here that reaches it.
"""

import csv
import importlib
import json
import pkgutil
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from click.testing import CliRunner
from scipy import sparse

import docsim
from docsim import lsh
from docsim.cli.app import app
from docsim.cli.commands.compile import job_name
from docsim.core.kernels import jit
from docsim.core.kernels.cache import format_signature
from docsim.core.kernels.jit import Kernel
from docsim.core.kernels.precompile import LIST
from docsim.neighbors import NeighborIndex
from tests.texts import SAMPLE, read_jsonl, words, write_jsonl

HEADER = "# Written by `python -m tests.kernel_calls`: a kernel, its argument types, and its jobs."

# A first run of one of these jobs has its kernels compiled ahead, so they hold nothing unusual.
USUAL_RUNS = [
    "dedupe long.jsonl",
    "pairs long.jsonl",
    "split long.jsonl",
    "classify sample.jsonl sample.jsonl",
    "evaluate sample.jsonl --folds 2",
    "search sample.jsonl card",
    "search sample.jsonl card --with-passage",
    "topics sample.jsonl",
    "explore sample.jsonl -o map.html",
    "sample sample.jsonl -n 5",
    "index build sample.jsonl -o usual.docsim",
    "trim long.jsonl",
    "stats long.jsonl",
    "tune sample.jsonl",
    "compare --texts kite hawk",
    "link sample.jsonl sample.jsonl --text text --text label",
    "review sample.jsonl --decisions decisions.csv -o questions.csv",
    *(
        f"dedupe sample.jsonl --method {method}"
        for method in ("jaccard", "containment", "learned", "tfidf", "embedding", "hybrid")
    ),
    *(
        f"search sample.jsonl card --method {method}"
        for method in ("jaccard", "tfidf", "embedding", "bm25", "bm25+embedding")
    ),
]
OTHER_RUNS = [
    "dedupe sample.csv --method exact",
    "dedupe sample.parquet --key language --linkage connected --report report.html",
    "dedupe sample.txt --stream",
    "dedupe array.json --linkage average --within language",
    "dedupe chat.jsonl --text messages[user].content",
    "dedupe long.jsonl --against long.jsonl --method containment",
    "dedupe sample.jsonl --against sample.csv",
    "dedupe sample.jsonl --method embedding --rerank wmd --max-distance 0.5",
    "dedupe sample.jsonl --method learned --decisions answers.csv",
    "search sample.jsonl card --rerank wmd",
    "search sample.jsonl card --rerank wmd --candidates all",
    "search sample.jsonl card --rerank soft",
    "search usual.docsim card",
    "search usual.docsim card --rerank soft --where label=billing",
    "search sample.jsonl card --like t021 --unlike t134",
    "explore usual.docsim -o map.csv",
    *(
        run
        for method in ("jaccard", "tfidf", "embedding", "bm25")
        for run in (
            f"index build sample.jsonl --method {method} -o {method}.docsim",
            f"search {method}.docsim card",
        )
    ),
    "search sample.jsonl card --method jaccard --algorithm lsh",
    "search sample.jsonl card --method hybrid --algorithm lsh",
    "search sample.jsonl card --method bow --metric manhattan",
    "classify sample.jsonl sample.jsonl --method tfidf --save model.docsim",
    "classify model.docsim sample.jsonl",
    "trim sample.jsonl --unit line --against sample.csv",
    "trim long.jsonl --min-count 3",
]


def all_kernels(kind=Kernel):
    """The package's compiled functions that Python can call, or those of another kind."""
    modules = [found.name for found in pkgutil.walk_packages(docsim.__path__, "docsim.")]
    values = [value for name in modules for value in vars(importlib.import_module(name)).values()]
    return {value for value in values if isinstance(value, kind)}


def write_inputs():
    rows = read_jsonl(SAMPLE)
    write_jsonl(Path("sample.jsonl"), rows)
    long = [{"text": words(start, start + 300)} for start in range(0, 2000, 20)]
    write_jsonl(Path("long.jsonl"), [*long, *rows[:20], *long[:2]])
    chats = [{"messages": [{"role": "user", "content": row["text"]}]} for row in rows]
    write_jsonl(Path("chat.jsonl"), chats)
    Path("array.json").write_text(json.dumps(rows))
    Path("sample.txt").write_text("\n".join(row["text"] for row in long))
    Path("answers.csv").write_text("a,b,duplicate\nt001,t002,yes\nt003,t004,no\n")
    pq.write_table(pa.Table.from_pylist(rows), "sample.parquet")
    with Path("sample.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["id", "text"], *([row["id"], row["text"]] for row in rows)])


def use_the_library():
    texts = [row["text"] for row in read_jsonl(SAMPLE)]
    docsim.dedupe(texts)
    crowd = [
        {"text": f"{words(1, 40)} u{row}", "key": str(row) if row % 9 else ""} for row in range(600)
    ]
    docsim.dedupe(crowd, text="text", key="key")
    docsim.dedupe(texts, method="learned", encoder=lambda some: np.ones((len(some), 4)))
    docsim.Index.build(texts).search(texts[:3])
    docsim.Index.build(texts, method="jaccard").match(texts[0])
    with patch("docsim.neighbors.exact._SCANS_TO_COARSEN", -1):
        docsim.Index.build(texts).search(texts[0])
    with patch("docsim.exploring.graph.EXACT_ROWS", 0):
        for method in ("hybrid", "tfidf", "embedding"):
            docsim.topics(texts, method=method).assign(texts[:3])
    vectors = np.random.default_rng(0).random((500, 32), np.float32)
    for metric in ("cosine", "euclidean", "manhattan", "hamming", "jaccard"):
        for points in (vectors, sparse.csr_array(vectors * (vectors > 0.7))):
            index = NeighborIndex(points, metric=metric, algorithm="exact")
            index.search(points[:1])
            index.search(points[:100])
    for algorithm in ("lsh", "sketch", "forest"):
        NeighborIndex(vectors, algorithm=algorithm).search(vectors[:100])
    lsh.ShiftedGrid(8, width=1).hash(vectors)


def record_signatures():
    """Each signature that the runs call, in the order of first use, with the jobs that do."""
    jobs_of, job = {}, []

    def call_and_record(kernel, *arguments):
        signature = format_signature(kernel, json.dumps(jit._types_of(arguments, [])))
        jobs_of.setdefault(signature, set()).update(job)
        return call(kernel, *arguments)

    call, Kernel.__call__ = Kernel.__call__, call_and_record
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, chdir(folder):
        write_inputs()
        for run in [*USUAL_RUNS, *OTHER_RUNS]:
            job[:] = [job_name(run.split())] if run in USUAL_RUNS else []
            writes = run.startswith(("dedupe", "trim", "link"))
            arguments = [*run.split(), *(["-o", "out.jsonl"] if writes else [])]
            result = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert result.exit_code == 0, f"{run}: {result.output}"
        with warnings.catch_warnings(action="ignore"):
            use_the_library()
    return jobs_of


if __name__ == "__main__":
    lines = ["\t".join([line, *sorted(jobs)]) for line, jobs in record_signatures().items()]
    Path(sys.argv[1] if sys.argv[1:] else LIST).write_text("\n".join([HEADER, *lines, ""]))
