"""What keeps the package easy to find one's way in."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import docsim

PACKAGE = Path(docsim.__file__).parent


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
