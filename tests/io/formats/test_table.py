"""The table of formats agrees with the modules that it names."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from docsim.io import Corpus
from docsim.io.formats import table


@pytest.mark.parametrize("row", table.FORMATS.values(), ids=list(table.FORMATS))
def test_a_module_has_the_functions_of_its_kind(row):
    wanted = {"documents": [], "table": ["open_source", "write_records", "write_tables"]}
    module = row.load()
    for name in wanted.get(row.kind, ["open_source", "write_records"]):
        assert callable(getattr(module, name))


def test_each_name_and_alias_stands_for_one_format():
    for row in table.FORMATS.values():
        for name in (row.name, *row.aliases):
            assert table.format_named(name.upper()) == row.name
            assert table.format_of_name(f"a.{name}.gz") == (None if name == "files" else row.name)


def test_the_table_needs_no_heavy_library():
    code = (
        f"import runpy, sys; runpy.run_path({table.__file__!r}); "
        "assert not {'numpy', 'pyarrow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(table.__file__).parents[3])


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("a.jsonl", "", '{{"text": "{}"}}\n'),
        ("a.csv", "id,text\r\n", '1,"{}"\r\n'),
        ("a.txt", "", "{}\n\n"),
    ],
)
def test_records_are_read_back_from_their_places(put, block_size, name, header, row):
    random = np.random.default_rng(0)
    texts = [f"é{n} " + "word" * random.integers(9) for n in range(200)]
    put(name, header + "".join(map(row.format, texts)))
    block_size(300)
    with Corpus(name, {}, threads=1) as corpus:
        shard = corpus.shard(0)
        places = np.concatenate([batch.records.places() for batch in corpus.batches()])
        rows = np.flatnonzero(random.random(len(texts)) < 0.5)
        parsed = shard.parse(shard.source.read_at(places[rows]))
    assert parsed.texts[0].to_pylist() == [texts[at] for at in rows]
