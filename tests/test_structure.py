"""What keeps the package easy to find one's way in."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import docsim
from tests.texts import SAMPLE

PACKAGE = Path(docsim.__file__).parent
GUIDE = (Path(__file__).parent.parent / "docs" / "contributing.md").read_text("utf-8")
FILE_NAME = re.compile(r"`([\w/]+\.py)`")

# Prints the files in which a command calls a function. Running a module's body does not count.
TRACE = """
import inspect, sys, threading

files = set()

def note(frame, event, _argument):
    code = frame.f_code
    if event == "call" and code.co_flags & inspect.CO_NEWLOCALS and code.co_name[0] != "<":
        files.add(code.co_filename)

threading.setprofile(note)
sys.setprofile(note)
from docsim.cli.app import app

app(sys.argv[1:], standalone_mode=False)
sys.setprofile(None)
print(*files, sep="\\n")
"""


def test_no_class_name_is_used_for_two_things():
    names = Counter(
        node.name.lstrip("_")
        for file in PACKAGE.rglob("*.py")
        for node in ast.parse(file.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_modules_import_each_other():
    graph = grimp.build_graph("docsim", cache_dir=None)
    modules = graph.modules - {"docsim", "docsim.results"}  # which say why they point up
    imports = {module: graph.find_modules_directly_imported_by(module) for module in modules}
    assert set(TopologicalSorter(imports).static_order()) >= modules


def test_the_guide_names_only_files_that_exist():
    names = FILE_NAME.findall(GUIDE)
    assert [it for it in names if not (PACKAGE / it).exists() and not it.startswith("tests/")] == []


def test_the_guide_walks_through_every_file_of_a_plain_dedupe(tmp_path):
    arguments = ["dedupe", SAMPLE, "-o", tmp_path / "clean.jsonl"]
    subprocess.run([sys.executable, "-m", "docsim", *arguments], check=True)  # compiles the kernels
    traced = subprocess.check_output([sys.executable, "-c", TRACE, *arguments], text=True)
    files = [Path(name) for name in traced.splitlines()]
    called = {it.relative_to(PACKAGE).as_posix() for it in files if it.is_relative_to(PACKAGE)}
    walk = GUIDE.partition("## One dedupe run")[2].partition("\n## ")[0]
    assert "duplicates/pipeline.py" in called
    assert called - set(FILE_NAME.findall(walk)) == set()
    assert len(called) <= 60
