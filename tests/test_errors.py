import ast
import re
from pathlib import Path

import pytest

import docsim
from docsim.errors import with_flags, with_keywords

ROWS = [{"title": "a red kite hunts", "body": "a grey heron waits"}]


@pytest.mark.parametrize(
    ("written", "shell", "python"),
    [
        ("Set `--work-dir`.", "Set --work-dir.", "Set `work_dir=`."),
        ("`--on-error skip` goes on", "--on-error skip goes on", '`on_error="skip"` goes on'),
        ("set `--no-header`", "set --no-header", "set `header=False`"),
        ("a --text b.csv: `tab`", "a --text b.csv: `tab`", "a --text b.csv: `tab`"),
    ],
)
def test_an_option_is_spelled_for_the_interface_in_use(written, shell, python):
    assert (with_flags(written), with_keywords(written)) == (shell, python)


def test_errors_and_warnings_reach_each_interface_in_its_spelling(cli):
    Path("two.csv").write_text("width,height\n3,4\n")
    assert "Choose with --text," in cli("dedupe", "two.csv", code=2).stderr
    with pytest.raises(docsim.UsageError, match="Choose with `text=`,"):
        docsim.dedupe("two.csv")
    Path("one.csv").write_text("id,remark\n1,a red kite hunts\n")
    assert "set --text." in cli("dedupe", "one.csv").stderr
    with pytest.warns(docsim.DocsimWarning, match="set `text=`."):
        docsim.dedupe("one.csv")


def test_no_message_of_the_library_has_a_flag_that_python_users_would_see():
    package = Path(docsim.__file__).parent
    shell_only = (package / "cli", package / "vectors" / "training.py")
    bare = [
        text.value
        for file in package.rglob("*.py")
        if not any(map(file.is_relative_to, shell_only))
        for call in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(call, ast.Call) and re.search("(Error|warn)$", ast.unparse(call.func))
        for text in ast.walk(call)
        if isinstance(text, ast.Constant) and re.search(r"(?<!`)--[a-z]", str(text.value))
        if not re.search(r"docsim [a-z]+ ", text.value)  # a whole command
    ]
    assert not bare


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (docsim.dedupe, [ROWS]),
        (docsim.pairs, [ROWS]),
        (docsim.tune, [ROWS]),
        (docsim.stats, [ROWS]),
        (docsim.compare, ["a", "b"]),
        (docsim.evaluate, [ROWS]),
        (docsim.Index.build, [ROWS]),
        (docsim.Index.add, [None, ROWS]),
        (docsim.Index.search, [None, "a"]),
    ],
)
def test_an_unknown_keyword_is_a_type_error(function, arguments):
    with pytest.raises(TypeError, match=rf"^{function.__qualname__}\(\) .* 'txet'"):
        function(*arguments, txet="body")
