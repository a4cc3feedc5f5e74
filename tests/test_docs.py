"""The examples in the manual run and print what it shows, and its links lead somewhere."""

import doctest
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.pretrained import require_models_in

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|pycon|sh|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND_AND_OUTPUT = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
DURATION = re.compile(r"\b\d+(\.\d+)? (s|seconds)\b")
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_line(line, cli):
    """What a command shows. docsim runs in this process, which saves starting it."""
    piped, _, command = line.rpartition("| ") if "| docsim" in line else ("", "", line)
    if not command.startswith("docsim "):
        return subprocess.check_output(line, shell=True, encoding="utf-8")
    stdin = piped and subprocess.check_output(piped, shell=True)
    command, _, target = command.partition(" > ")
    code = int(found[1]) if (found := re.search(r"# exit code (\d)$", line)) else 0
    result = cli(*shlex.split(command, comments=True)[1:], stdin=stdin, code=code)
    if target:
        Path(target).write_bytes(result.stdout_bytes)
    return result.stderr if target else result.output


def check_console(transcript, cli):
    """`...` stands for any text, and neither white space nor durations count."""
    for line, shown in COMMAND_AND_OUTPUT.findall(transcript):
        printed = run_line(line, cli)
        expected, actual = (DURATION.sub("1 s", text) for text in (shown, printed))
        assert doctest.OutputChecker().check_output(expected, actual, LOOSELY), (
            f"$ {line}\n{printed}"
        )


def check_pycon(transcript, names):
    examples = doctest.DocTestParser().get_doctest(transcript, names, "manual", None, 0)
    report = []
    doctest.DocTestRunner(optionflags=LOOSELY).run(examples, out=report.append, clear_globs=False)
    assert not report, "".join(report)
    names.update(examples.globs)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=name_of,
)
def test_examples_run(page, cli, request):
    pyplot.switch_backend("agg")
    request.addfinalizer(lambda: pyplot.close("all"))
    Path("corpora").symlink_to(ROOT / "corpora")
    names = {}
    for language, code in EXAMPLE.findall(page.read_text("utf-8")):
        require_models_in(code)
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "pycon":
            check_pycon(code, names)
        elif language == "console":
            check_console(code.replace("\\\n", " "), cli)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line, cli)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "corpora" / "README.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
