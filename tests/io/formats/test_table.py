"""The table of formats agrees with the modules that it names."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from docsim.cli.app import app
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


def test_the_help_names_every_format():
    result = CliRunner().invoke(app, ["dedupe", "--help"])
    assert set(table.FORMATS) <= set(re.findall(r"\w+", result.output))


TOML_MODULE = """
import tomllib
from docsim.io.formats.objects import Items

def open_source(opening):
    return Items(tomllib.loads(opening.head.decode())["row"])

def write_records(file, format, kept):
    for records, _ in kept.pieces:
        for row in records.rows():
            file.write(f'[[row]]\\ntext = "{row["text"]}"\\n'.encode())
"""
TOML_RUN = """
from docsim.io import Corpus, Outputs

for name, format in [("a.toml", None), ("a", "toml")]:
    with Corpus(name, {"format": format}) as corpus, Outputs([f"{name}.out.toml"], [corpus]) as out:
        out.write_kept(f"{name}.out.toml", corpus, [False, True])
"""


def test_a_new_format_takes_one_module_and_one_row(put):
    shutil.copytree(Path(table.__file__).parents[2], "docsim")
    row = '_TABLE = (Format("toml", "TOML", "toml", "table"),'
    put("docsim/io/formats/table.py", Path(table.__file__).read_text().replace("_TABLE = (", row))
    put("docsim/io/formats/toml.py", TOML_MODULE)
    for name in ("a.toml", "a"):
        put(name, '[[row]]\ntext = "one"\n[[row]]\ntext = "two"\n')
    subprocess.run([sys.executable, "-c", TOML_RUN], check=True)
    for name in ("a.toml.out.toml", "a.out.toml"):
        assert Path(name).read_text() == '[[row]]\ntext = "two"\n'
