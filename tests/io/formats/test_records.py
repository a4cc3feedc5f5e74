import gzip
import io
from pathlib import Path

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from docsim.errors import DataError, UsageError
from docsim.io import Corpus, Outputs, Paths

CASES = Path(__file__).parents[2] / "cases"
# The header, a record with a place for its title, what may follow a record, and the end.
SHAPES = {
    "ris": ("Provider: A\n\n", "TY  - JOUR\nTI  - {}\nAB  - x\nER - y\nER  - \n\n", "", ""),
    "medline": ("\n", "PMID- 1\nOWN - NLM\nTI  - {}\nAB  - x\n      PMID- 2\n\n", "", ""),
    "wos": ("FN A\nVR 1.0\n", "PT J\nTI {}\nAB x\n   PT y\nER\n\n", "EF\nFN A\nVR 1.0\n", "EF"),
    "bibtex": (
        "% @misc{no, title = {no}}\n",
        '@misc{{k,\n title = "{}", note = {{a {{b}} \\{{\n@book{{c, d}}}}\n}}\n\n',
        "@string(s = {)})\nfree text\n@comment{ @misc{a, b = {c}} }\n",
        "@preamble{{x}}",
    ),
    "mbox": (
        "",
        "From a Mon Jan  1 09:00:00 2024\nTo: b\nSubject: {}\n\nFrom me\nA: b\n\n",
        "",
        "",
    ),
    "fasttext": ("", "__label__a {}\n", "", ""),
    "labelled": ("", "{} and more words\t1\n", "", ""),
}
TITLES = st.lists(st.sampled_from(["oak", "crème", "ER", "PT", "From", "@a", "今"]), min_size=1)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=15)
@given(
    rows=st.lists(st.tuples(TITLES.map(" ".join), st.booleans(), st.booleans()), min_size=2),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    size=st.sampled_from([7, 50, 1 << 20]),
    hold=st.booleans(),
)
def test_round_trip(put, read, rewrite, block_size, shape, rows, ending, encoding, size, hold):
    head, record, filler, end = SHAPES[shape]

    def content(everything):
        parts = (
            record.format(title) * (everything or stays) + filler * is_followed
            for title, stays, is_followed in rows
        )
        return (head + "".join(parts) + end).replace("\n", ending).encode(encoding)

    block_size(size)
    put("a.txt", content(everything=True))
    column = {"mbox": "subject", "fasttext": "text", "labelled": "text"}.get(shape, "title")
    titles = [text.removesuffix(" and more words") for text in read("a.txt", text=column).texts]
    assert titles == [title for title, _, _ in rows]
    drop = [row for row, (_, stays, _) in enumerate(rows) if not stays]
    assert rewrite("a.txt", "b.txt", drop=drop, hold=hold).read_bytes() == content(everything=False)


@pytest.mark.parametrize(("name", "extension"), [("refs.txt", "ris"), ("mail.txt", "mbox")])
def test_records_leave_whole_by_every_way(cli, name, extension):
    content = (CASES / name).read_bytes()
    for output in ("b.txt", f"b.{extension}"):
        result = cli("dedupe", CASES / name, "-o", output)
        assert "Kept 3 of 3" in result.stderr
        assert "comparing their" in result.stderr
        assert Path(output).read_bytes() == content
    assert cli("dedupe", CASES / name).stdout_bytes == content
    assert cli("dedupe", "-", stdin=gzip.compress(content * 2)).stdout_bytes == content
    assert cli("dedupe", "-", "--stream", stdin=content * 2).stdout_bytes == content
    assert len(cli("dedupe", CASES / name, "--format", "jsonl").stdout.splitlines()) == 3


def test_only_what_is_compared_is_announced(cli):
    said = cli("dedupe", CASES / "refs.txt", "--method", "learned").stderr
    assert "comparing the fields" in said
    assert "comparing their" not in said


def test_format_txt_still_reads_lines(read):
    assert len(read(CASES / "refs.txt", format="txt").texts) == 15
    assert read(CASES / "fasttext.txt", format="txt").texts[0].startswith("__label__sci")


def test_labels_are_read(read, put):
    fasttext = read(CASES / "fasttext.txt", labels=True)
    assert fasttext.labels == ["sci", "food", "sci"]
    assert fasttext.texts[0] == "Why is the sky blue on clear days?"
    tabbed = read(CASES / "labelled.txt", labels=True)
    assert (tabbed.texts[1], tabbed.labels) == ("A warm and funny film.", ["0", "1", "0", "1"])
    several = read(put("a.train", "__label__b __label__a , oak\nelm __label__c\n"), labels=True)
    assert (several.texts, several.labels) == (["oak", "elm"], ["a b", "c"])


def test_pairs_are_a_table_with_two_possible_texts(read):
    with pytest.raises(UsageError, match="'String A', 'String B'"):
        read(CASES / "pairs.txt")
    assert read(CASES / "pairs.txt", text="String B").texts[2].startswith("Grace Hopper")


def test_tables_called_txt_keep_their_columns_when_joined(put, rewrite):
    inputs = (
        put("a.txt", "a fine old film\t1\nslow from the start\t0\n"),
        put("b.txt", "text\tn\nb\t2\n"),
    )
    assert rewrite(inputs, "c.txt").read_text().splitlines()[:2] == [
        *("text\tlabel\tn", "a fine old film\t1\t")
    ]


def test_bibtex_fields(put, read):
    put(
        "a.bib",
        r"""@STRING{j = "Ex" # {ample}} @article(k, Title = {\v{S}um {\em in} 5% of \Foo},
        author = {{A and B} and M{\"u}ller, J.}, journal = j # " J", pages = {1 -- 2},
        file = {C:\x\}, doi = {https://doi.org/10.5555/a\_b}, date = {2020-03})""",
    )
    names = ["title", "authors", "journal", "pages", "doi", "year", "bibtex_citekey"]
    assert [values[0] for values in read("a.bib", columns=names).columns.values()] == [
        *("Šum in 5% of Foo", "A and B; Müller, J.", "Example J", "1-2", "10.5555/a_b", "2020", "k")
    ]


def test_an_open_brace_is_one_bad_row(put, read):
    put("a.bib", "@misc{a, title={x}}\n@misc{b, title={y}\n@misc{c, title={z}}\n")
    with pytest.raises(DataError, match="line 2: a brace"):
        read("a.bib")
    assert read("a.bib", text="title", on_error="skip").texts == ["x", "z"]


def test_editorials_of_one_editor_stay(cli, put):
    editorial = "TY  - JOUR\nTI  - Editorial\nAU  - Featherstonehaugh, E.\n"
    editorial += "PY  - {}\nVL  - {}\nSP  - {}\nER  -\n"
    put("a.ris", "".join(editorial.format(2000 + n // 6, n // 6, 1 + n % 6) for n in range(30)))
    assert "Kept 30 of 30" in cli("dedupe", "a.ris").stderr


def test_ids_do_not_collide(put, read):
    record = "TY  - JOUR\nID  - 1\nTI  - Oak\nER  - \n"
    assert read(Paths([put("a.ris", record), put("b.ris", record)])).ids == [0, 1]


def test_ris_files_joined_without_a_line_break(read):
    record = b"\xef\xbb\xbfTY  - JOUR\nTI  - Oak\nER  - "
    assert read(io.BytesIO(record * 3), columns=["type"]).columns == {"type": ["JOUR"] * 3}


def test_a_citation_inside_a_table_is_a_cell(put, read):
    assert len(read(put("a.csv", 'text\n"see\nTY  - JOUR\nTI  - Oak\n"\nelm\n')).texts) == 2


def test_a_file_without_records_is_refused(put, read):
    with pytest.raises(DataError, match="holds no RIS record"):
        read(put("a.ris", "Please sign in.\n"))
    assert read(put("a.bib", "% nothing yet\n")).texts == []


@pytest.mark.parametrize(
    ("source", "output", "name"),
    [
        *[("a.csv", "b.bib", "BibTeX"), ("a.csv", "b.ris.gz", "RIS"), ("a.ris", "b.mbox", "mbox")],
        *[("a.ris", "b.nbib", "MEDLINE"), ("a.csv", "b.docx", "Word"), ("a.csv", "b.pdf", "PDF")],
        *[("a.csv", "b.zip", "zip"), ("a.csv", "b.eml", "email"), ("a.csv", "b.tar.gz", "tar")],
    ],
)
def test_an_output_that_cannot_be_written_is_refused_at_once(put, source, output, name):
    put("a.csv", "text\noak\n"), put("a.ris", (CASES / "refs.txt").read_bytes())
    with pytest.raises(UsageError, match=name):
        Outputs([output], [Corpus(source, {"text": "text"})], format="csv")


def test_tables_of_ours_are_never_records(cli, rewrite):
    refs = CASES / "refs.txt"
    assert "a table" in cli("dedupe", refs, "--clusters", "c.ris", code=2).stderr
    assert cli("dedupe", refs, "--format", "ris", "--clusters", "-").stdout.startswith("{")
    with pytest.raises(UsageError, match="more columns"):
        Outputs(["b.ris"], [Corpus(refs, {"text": "title"})], widened=["b.ris"])
    with pytest.raises(UsageError, match="more columns"):
        rewrite(refs, "b.ris", extra=pa.table({"guess": list("xyz")}))


def test_bibtex_keys_that_collide_in_an_output_are_named(put):
    entries = "@string{s = {x}}\n@misc{%s, title = {Oak}}\n@misc{%s, title = {Elm}}\n"
    names = [put("a.bib", entries % ("li", "gone")), put("b.bib", entries % ("Li", "gone"))]
    with (
        pytest.warns(UserWarning, match="BibTeX") as caught,
        Corpus(Paths(names), {}) as corpus,
        Outputs(["c.bib"], [corpus]) as outputs,
    ):
        outputs.write_kept("c.bib", corpus, [True, True, True, False])
    assert "have the same key: 'li'. " in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")
@pytest.mark.parametrize(
    ("inputs", "output", "added", "cause"),
    [
        (["-"], "out.bib", False, "only when all inputs are BibTeX"),
        (["a.ris", "a.mbox"], "out.txt", False, "different kinds of records"),
        (["a.ris"], "out/", True, "records in a.ris cannot take columns"),
        (["a.md"], "out/", True, "files in a.md cannot take columns"),
    ],
)
def test_an_unfit_output_is_refused_before_the_work(put, monkeypatch, inputs, output, added, cause):
    put("a.md", "oak")
    put("a.mbox", SHAPES["mbox"][1])
    piped = Path(put("a.ris", SHAPES["ris"][1])).read_bytes()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped))))
    with Corpus(Paths(inputs), {}) as corpus, pytest.raises(UsageError, match=cause):
        Outputs([output], [corpus], widened=[output] * added)
