from pathlib import Path

import numpy as np
import pytest

from docsim.errors import DataError, UsageError
from docsim.io import Corpus, Outputs
from docsim.io.formats.extraction import visible_text
from tests.file_makers import tree


@pytest.fixture
def folder(put):
    put("docs/news/a.txt", "two\r\nlines".encode("utf-16"))
    put("docs/news/deep/b.md", "# café".encode("cp1252"))
    put("docs/web/c.html", '<meta charset="koi8-r"><p>да</p>'.encode("koi8-r"))
    put("docs/web/logo.png", b"\x89PNG")
    put("docs/.git/d.txt", "hidden")
    return "docs"


def test_a_file_is_a_document(read, folder):
    reading = read(folder, labels=True)
    assert reading.texts == ["two\r\nlines", "# café", "да"]
    assert reading.ids == ["news/a.txt", "news/deep/b.md", "web/c.html"]
    assert reading.labels == ["news", "news", "web"]
    assert reading.warned("logo.png")
    assert reading.warned("b.md", "cp1252")
    assert read("docs/*", labels=True).labels == reading.labels


def test_kept_files_are_copied(read, rewrite, folder):
    before = tree(folder)
    assert tree(rewrite(folder, "out", drop=[1])) == {
        name: before[name] for name in ("news/a.txt", "web/c.html")
    }
    assert tree(folder) == before
    assert read(rewrite(folder, "a.csv"), labels=True).labels == ["news", "news", "web"]


@pytest.mark.filterwarnings("ignore::docsim.errors.DocsimWarning")
def test_leftovers_of_an_earlier_run_are_reported_not_deleted(rewrite, folder):
    rewrite(folder, "out")
    corpus = Corpus(folder, {})
    with pytest.warns(match="already holds 1"), Outputs(["out"], [corpus]) as outputs:
        outputs.write_kept("out", corpus, np.array([True, False, True]))
    assert len(tree("out")) == 3


@pytest.mark.parametrize("target", ["docs", "./docs/", "docs/clean", "link"])
def test_the_input_folder_is_no_output(rewrite, folder, target):
    Path("link").symlink_to("docs")
    with pytest.raises(UsageError, match="the input"):
        rewrite(folder, target)


def test_a_file_that_is_not_text_is_a_bad_row(put, read):
    put("docs/a.txt", "a")
    put("docs/b.txt", bytes(200))
    with pytest.raises(DataError, match=r"b\.txt: not"):
        read("docs")
    assert read("docs", on_error="skip").ids == ["a.txt"]


def test_many_files_are_mirrored(put, rewrite, read):
    put("in/x/a.jsonl", '{"text":"a"}\n{"text":"b"}\n')
    put("in/y/a.jsonl", '{"text":"c"}\n')
    put("in/z.csv", "text;n\nd;1\n")
    put("in/README.md", "about the data")
    rewrite(["e", "f"], "in/zz.parquet")
    for source, hold in ("in", False), (("in/*/a.jsonl", "in/z*"), True):
        written = tree(rewrite(source, f"out{hold}", drop=[0, 2, 4], hold=hold))
        assert written.pop("zz.parquet")
        assert written == {
            "x/a.jsonl": b'{"text":"b"}\n',
            "y/a.jsonl": b"",
            "z.csv": b"text;n\nd;1\n",
        }
        assert read(f"out{hold}/zz.parquet").texts == ["f"]


def test_a_mirror_never_lands_on_its_inputs(put, rewrite):
    with pytest.raises(UsageError, match="is the input"):
        rewrite((put("a.csv", "text\na\n"), put("b.csv", "text\nb\n")), ".")


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("<title>T</title><style>p{}</style><p>a<script>x<y</script></p><!-- c -->", "a"),
        (
            "<h1>Fish&nbsp;&amp; chips</h1><p>un<b>believ</b>able\n now<br>b",
            "Fish & chips\nunbelievable now\nb",
        ),
        ("<table><tr><td>a<td>b</table>", "a\nb"),
        ('<div hidden><div>x</div>y</div><p style="display: none">z<p>a', "a"),
        ("<![if !supportLists]>a<![endif]><![odd]> 1 < 2", "a 1 < 2"),
        ("<table><tr><td hidden>x<th>a<td hidden><b>x<tr><td>b</table>", "a\nb"),
        ("<table><thead hidden><tr><td>x<tbody><tr><td>a</table>", "a"),
        ("<table><caption hidden>x<col><tr hidden><td><table><tr><td>x</table><tr><td>a", "a"),
        ("<table hidden>a<td>x</tr>b</table>", "ab"),
        ("<p hidden><span>x<div>a</div>", "a"),
        ("<ul><li hidden><p>x<ul><li>x</ul><li>a</ul><dl><dt hidden>x<dd>b", "a\nb"),
        ("<select><optgroup hidden><option>x<optgroup><option>a</select>", "a"),
        ("<h1 hidden>x</h2>a <b hidden><p>x</b>b<param hidden>c", "a bc"),
        ("<a hidden>x<a>a</a><tr hidden>b", "a\nb"),
        ("<my-card>a</my-card><input value=b><input type=hidden value=x>", "a\nb"),
        ('<table hidden><tr id="S:1a"><td>a<i hidden>x</i></table>', "a"),
        ('<template id="0-1">a</template><script>$df("0-1")</script>', "a"),
        ('<div hidden id=menu>x</div>a<script>wire("menu")</script>', "a"),
        ("<template shadowrootmode=open>a</template><template>x</template>", "a"),
        ("<div style='display:none'><main>a</main></div><script src=app.js></script>", "a"),
        ("<div hidden><article>x</article></div>a", "a"),
        (
            "<p hidden=until-found>a<p role=tabpanel hidden>b<p hidden style=display:flex>c",
            "a\nb\nc",
        ),
    ],
)
def test_visible_text(page, text):
    assert visible_text(page) == text
