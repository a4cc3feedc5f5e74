"""What `trim` cuts, whatever the machine gives it to work with."""

import random
from pathlib import Path

import pytest

import docsim
from docsim.execution.workspace import Workspace
from docsim.io.formats import objects
from docsim.text.rules import TextRules
from docsim.text.spans import locate_tokens
from docsim.trimming import cuts, stages
from tests import oracles
from tests.clusters import dask_cluster
from tests.texts import read_jsonl, words, write_jsonl
from tests.trimming.oracle import kept_tokens

FOOTER = words(0, 59, "f")
WORDS = ["a", "A", "b", "café", "cafe\u0301", "Straße", "ΟΔΟΣ", "中", "文", "ﬁn", "7", "😀", "(c)"]
GAPS = [" ", " ", " ", ", ", ". ", "\n", "\r\n", "\n\n", " \n \n", "\r", ' "', " — "]
GAPS += ["\n\xa0\n", "\n\u3000\u2003\n", "\n¡\n", "\n…\n", "\n。\n"]


def random_texts(seed, count=40):
    """Texts of a few shared passages, some of them periodic, and of words of their own."""
    chance = random.Random(seed)

    def passage():
        return "".join(chance.choice(WORDS) + chance.choice(GAPS) for _ in range(size()))

    def size():
        return chance.randint(0, 8)

    shared = [passage() for _ in range(6)] + [passage() * 5]
    texts = [
        "".join(chance.choice([passage(), chance.choice(shared)]) for _ in range(size()))
        for _ in range(count)
    ]
    return [None if chance.random() < 0.05 else text.rstrip(" ") for text in texts]


@pytest.fixture
def cramped(monkeypatch):
    """Many batches, several passes over each partition, and tokens located text by text."""
    monkeypatch.setattr(objects, "BLOCK_SIZE", 900)
    monkeypatch.setattr(stages, "_MIN_WINDOWS_PER_PASS", 4)
    monkeypatch.setattr(stages, "_MIN_WINDOWS_FOR_THREADS", 0)
    monkeypatch.setattr(cuts, "_CHARACTERS_PER_STEP", 1)


@pytest.mark.filterwarnings("ignore:.* cannot be found")
@pytest.mark.parametrize("unit", ["words:1", "words:3", "words:7", "line", "paragraph"])
@pytest.mark.parametrize("seed", range(6))
def test_it_equals_the_oracle(unit, seed):
    texts, min_count = random_texts(seed), (2, 3, 4, 2, 3, 2)[seed]
    against = random_texts(seed, 50)[38:] if seed % 2 else None
    result = docsim.trim(texts, unit=unit, min_count=min_count, against=against)
    expected = kept_tokens(texts, unit, min_count, against)
    assert [oracles.tokens(text or "") for text in result.texts] == expected
    assert result.summary["cuts"] > 0
    assert result.emptied.tolist() == [
        bool(oracles.tokens(text or "")) and not kept
        for text, kept in zip(texts, expected, strict=True)
    ]
    rebuilt = list(texts)
    for cut in reversed(result.to_arrow().to_pylist()):
        text, source = texts[cut["id"]], (against or texts)[cut["duplicate_of"]]
        assert set(oracles.tokens(text[cut["start"] : cut["end"]])) <= set(oracles.tokens(source))
        rebuilt[cut["id"]] = text[: cut["start"]] + rebuilt[cut["id"]][cut["end"] :]
    assert rebuilt == result.texts


@pytest.mark.parametrize("normalize", ["standard", "strict", "loose"])
@pytest.mark.parametrize("seed", range(4))
def test_cuts_make_no_new_words(normalize, seed):
    """Texts without spaces, where a cut's neighbours touch it."""
    chance, rules = random.Random(seed), TextRules(normalize)
    pieces = ["中", "文", "ก", "a", "é", "(", ").", '"', "<b>", "&amp;", "😀"]
    texts = ["".join(chance.choices(pieces, k=14)) for _ in range(60)]
    result = docsim.trim(texts, unit="words:3", normalize=normalize)
    cuts, lost = result.to_arrow().to_pylist(), 0
    for row, (text, trimmed) in enumerate(zip(texts, result.texts, strict=True)):
        spans = [(cut["start"], cut["end"]) for cut in cuts if cut["id"] == row]
        before, after = locate_tokens([text], rules), locate_tokens([trimmed], rules)
        kept = [not any(start <= at < end for start, end in spans) for at in before.starts]
        assert after.hashes.tolist() == before.hashes[kept].tolist()
        lost += kept.count(False)
    assert result.summary["units_cut"] == lost > 20


@pytest.mark.parametrize(("unit", "min_count"), [("words:3", 2), ("words:2", 3), ("line", 2)])
def test_memory_and_threads_do_not_change_the_answer(unit, min_count, request, tmp_path):
    texts, options = random_texts(7), {"unit": unit, "min_count": min_count}
    expected = docsim.trim(texts, threads=1, **options).to_arrow()
    request.getfixturevalue("cramped")
    for resources in ({"memory": "10kB", "threads": 2}, {"work_dir": tmp_path, "threads": 1}):
        assert docsim.trim(texts, **options, **resources).to_arrow() == expected
    assert not list(tmp_path.iterdir())


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.* cannot be found")
def test_dask_gives_the_same_answer(tmp_path, monkeypatch):
    texts = [text or "" for text in random_texts(3, 90)]
    rows = [{"id": f"t{row}", "text": text} for row, text in enumerate(texts)]
    files = [write_jsonl(tmp_path / f"{at}.jsonl", rows[at * 30 :][:30]) for at in range(3)]
    with files[1].open("a") as file:
        file.write("broken\n")
    monkeypatch.setattr(stages, "_WINDOWS_PER_DASK_TASK", 400)
    with dask_cluster(tmp_path, 1) as client:
        for inputs, against in ((files, None), (files[1:], files[0])):
            options = {"unit": "words:4", "against": against, "on_error": "skip"}
            with pytest.warns(docsim.DocsimWarning, match="line 31|1 bad row"):
                here, there = (
                    docsim.trim(inputs, scheduler=it, **options) for it in (None, client)
                )
            assert here.to_arrow().num_rows > 20
            assert there.to_arrow() == here.to_arrow()
            assert there.summary | {"seconds": 0} == here.summary | {"seconds": 0}
        with pytest.raises(docsim.UsageError, match="does not run distributed"):
            docsim.trim(files, scheduler=client, memory="1GB")


def test_a_killed_run_is_resumed(tmp_path, monkeypatch):
    path = write_jsonl(tmp_path / "in.jsonl", [text or "" for text in random_texts(1)])
    with monkeypatch.context() as killed:
        killed.setattr(Workspace, "_release", staticmethod(lambda _folder, lock: lock.release()))
        first = docsim.trim(path, unit="words:3", work_dir=tmp_path)
    with pytest.warns(docsim.DocsimWarning, match="Resuming"):
        second = docsim.trim(path, unit="words:3", work_dir=tmp_path)
    assert second.to_arrow() == first.to_arrow()
    assert second.summary["units"] == first.summary["units"]


def test_the_second_article_loses_its_footer_and_nothing_else(cli):
    first, second = (f"{words(0, 99, stem)}.\n\n" for stem in "ab")
    write_jsonl("in.jsonl", [f"{first}({FOOTER}.)", f"{second}({FOOTER}.)"])
    told = cli("trim", "in.jsonl", "-o", "out.jsonl", "--cuts", "cuts.csv").stderr
    assert read_jsonl("out.jsonl") == [{"text": f"{first}({FOOTER}.)"}, {"text": second}]
    end = len(second) + len(FOOTER) + 3
    assert Path("cuts.csv").read_text() == f"id,start,end,duplicate_of\n1,{len(second)},{end},0\n"
    assert "Trimmed 1 of 2 documents: cut 60 words (18.8%) in 1 place" in told


@pytest.mark.parametrize(
    ("texts", "options", "last"),
    [
        (["ha " * 20], {"unit": "words:4"}, "ha ha ha ha  "),
        (["a b c " * 9], {"unit": "words:4"}, "a b c a b c  "),
        (["a b c d e. " * 3], {"unit": "words:4"}, "a b c d e.  "),
        (["版权所有。", "今天下雨。「版权所有」。“明天”"], {"unit": "words:4"}, "今天下雨。“明天”"),
        (["STRASSE ist zu", "😀 Nun: Straße ist zu! Ja"], {"unit": "words:3"}, "😀 Nun:  Ja"),
        (["中文字", "12中文字34"], {"unit": "words:3"}, "12字34"),
        (["中文字", "一二三", "12中文字一二三。34"], {"unit": "words:3"}, "12。34"),
        (["a b c", 'p"a b c"q'], {"unit": "words:3"}, 'p"q'),
        (["(a).", "f(a).g"], {"unit": "words:4", "normalize": "strict"}, "f.g"),
        (["a b 1", "x a b ½"], {"unit": "words:3"}, "x ½"),
        (["Home\nOne", "Two\nHOME!\n\nThree"], {"unit": "line"}, "Two\n\nThree"),
        (["a\nb\n\nc", "d\n\na b\n\na\nc"], {"unit": "paragraph"}, "d\n\na\nc"),
        (["x + 3", "x - 3\nx + 3"], {"unit": "line", "normalize": "strict"}, "x - 3\n"),
        (["un café noir", "Voilà un <b>cafe</b> noir"], {"unit": "words:3", "normalize": "loose"},
         "Voilà "),
    ],
)  # fmt: skip
def test_cuts_lie_at_the_boundaries_of_the_original(texts, options, last):
    assert docsim.trim(texts, **options).texts == [*texts[:-1], last]


def test_each_part_of_a_cut_names_its_own_source():
    result = docsim.trim(["a b c", "d e f", "x a b c, d e f"], unit="words:3")
    assert [tuple(cut.values()) for cut in result.to_arrow().to_pylist()] == [
        (2, 2, 9, 0),
        (2, 9, 14, 1),
    ]


def test_an_index_is_a_reference(cli):
    write_jsonl("test.jsonl", [{"id": "q1", "text": FOOTER}])
    write_jsonl("train.jsonl", [f"Own {FOOTER}", words(0, 70), words(0, 70)])
    cli("index", "build", "test.jsonl", "-o", "test.docsim")
    cli("trim", "train.jsonl", "--against", "test.docsim", "-o", "out.jsonl", "--cuts", "c.jsonl")
    assert [row["text"] for row in read_jsonl("out.jsonl")] == ["Own ", *[words(0, 70)] * 2]
    assert read_jsonl("c.jsonl")[0]["duplicate_of"] == "q1"


def test_an_index_lends_its_text_rules():
    index = docsim.Index.build(["x + 3"], method="jaccard", normalize="strict")
    texts, options = ["x - 3", "x + 3"], {"unit": "line", "against": index}
    assert docsim.trim(texts, **options).texts == ["x - 3", ""]
    assert docsim.trim(texts, **options, normalize="standard").texts == ["", ""]


def test_texts_shorter_than_the_unit_are_counted(cli):
    write_jsonl("test.jsonl", ["a b c", "d e", "", FOOTER])
    write_jsonl("train.jsonl", ["a b c", FOOTER, "?"])
    told = cli("trim", "train.jsonl", "--against", "test.jsonl", "-o", "out.jsonl").stderr
    assert "2 references have under 50 words" in told
    assert "1 document under 50 words" in told


@pytest.mark.parametrize("texts", [[], [None, ""], ["short"]])
def test_nothing_to_cut(texts):
    for unit in ("words:50", "line"):
        result = docsim.trim(texts, unit=unit)
        assert (result.texts, result.apply(texts), len(result.to_arrow())) == (texts, texts, 0)
        assert "Nothing repeats" in result._repr_html_()


@pytest.mark.parametrize(
    "options", [{"unit": "words:0"}, {"unit": "words:5000"}, {"unit": "page"}, {"min_count": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(docsim.UsageError, match="must be"):
        docsim.trim(["a"], **options)


def test_the_report_shows_cuts_with_their_sources(cli):
    notice = "Do <script>not</script> copy this"
    rows = [{"id": f"<i>{row}", "text": f"Story{row}. {notice}"} for row in range(4)]
    cli("trim", write_jsonl("in.jsonl", rows), "--unit", "words:4", "--report", "cuts.html")
    page = Path("cuts.html").read_text()
    marked = "<mark>Do &lt;script&gt;not&lt;/script&gt; copy this</mark>"
    assert (page.count(f"Story0. {marked}"), page.count(f"Story3. {marked}")) == (3, 1)
    assert '<td class="number">3</td><td><bdi>&lt;i&gt;0</bdi></td>' in page
    assert "<i>" not in page
    assert marked in docsim.trim(rows, unit="words:4")._repr_html_()
