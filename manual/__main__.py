"""Gather the pages in build/manual, build them into build/site, and check the result."""

import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import main as sphinx_build

from manual import checks, commands, notebooks, python

ROOT = Path(__file__).parent.parent
EXECUTED, SOURCE, SITE = (ROOT / "build" / name for name in ("notebooks", "manual", "site"))
GUIDES = "dedupe records link data-sets scale explore search classify"
REFERENCE = """
    overview commands/index python/index dedupe conflicts constraints learned review link
    containment data-sets trim explaining topics search classification encoders wmd vectors files
    folders records conversations web-archives scale compiling how-it-works index-format
"""
# The side bar. A page that is missing from it fails the build.
CONTENTS = {
    "Guides": ["docs/installing", *(f"docs/guide/{name}" for name in GUIDES.split())],
    "Notebooks": ["notebooks/*"],
    "Reference": [f"docs/reference/{name}" for name in REFERENCE.split()],
    "Project": ["docs/benchmarks", "corpora/README", "docs/contributing"],
}


def gather() -> None:
    """Lay the pages out as in the repository, so that their links hold, and add generated ones."""
    shutil.copytree(ROOT / "docs", SOURCE / "docs")
    home = (ROOT / "README.md").read_text("utf-8")
    for caption, names in CONTENTS.items():
        home += "\n".join(["\n```{toctree}\n:hidden:\n:glob:", f":caption: {caption}", "", *names])
        home += "\n```\n"
    pages = {
        "README.md": home,
        "corpora/README.md": (ROOT / "corpora" / "README.md").read_text("utf-8"),
        **{f"docs/reference/commands/{name}": text for name, text in commands.pages()},
        **{f"docs/reference/python/{name}": text for name, text in python.pages()},
    }
    for path in ROOT.glob("notebooks/*.ipynb"):
        if not (EXECUTED / path.name).exists():
            sys.exit(f"{path.name} was not executed. `make test-notebooks` says why.")
        pages[f"notebooks/{path.name}"] = notebooks.without_widgets(EXECUTED / path.name)
    for name, text in pages.items():
        (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
        (SOURCE / name).write_text(text, "utf-8")


def main() -> None:
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    gather()
    flags = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "manual"]
    if sphinx_build(list(map(str, [*flags, "--doctree-dir", SOURCE / ".doctrees", SOURCE, SITE]))):
        sys.exit(f"The site has faults. The pages in {SOURCE} are copies; mend their originals.")
    shutil.copy(SITE / "README.html", SITE / "index.html")
    shutil.copy(EXECUTED / notebooks.MAP, SITE / "notebooks")
    surface = (ROOT / "tests" / "surface.txt").read_text("utf-8").splitlines()
    if faults := [*checks.omissions(SITE, surface), *checks.bad_addresses(SITE)]:
        sys.exit("\n".join(faults))
    print(f"Open {SITE / 'index.html'}")


if __name__ == "__main__":
    main()
