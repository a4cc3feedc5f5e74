"""The pages in a real browser."""

import csv
import shlex
from pathlib import Path

import pyarrow as pa
import pytest

import docsim
from docsim.cluster.decisions import read_decisions, resolve_rows
from tests.report.pages import HOSTILE, hostile_rows
from tests.texts import SAMPLE, words, write_jsonl

SHOWN = "#cards > .card:visible"


@pytest.fixture
def sample(cli, visit):
    cli("dedupe", SAMPLE, "-o", "clean.jsonl", "--report", "report.html")
    return visit("report.html")


def removed_ids(page):
    return page.locator(f"{SHOWN} .second .name").all_text_contents()


def test_filter_slider_and_cluster_narrow_the_list(sample):
    rows = [row for row in docsim.dedupe(SAMPLE).to_arrow().to_pylist() if not row["kept"]]
    rows.sort(key=lambda row: row["similarity"])
    assert removed_ids(sample) == [row["id"] for row in rows[:25]]
    while sample.is_visible("#more"):
        sample.press("#more", "Enter")
    assert removed_ids(sample) == [row["id"] for row in rows]

    for _ in range(20):
        sample.press("#slider", "ArrowRight")
    strong = [row["id"] for row in rows if row["similarity"] >= 0.9]
    assert removed_ids(sample) == strong
    assert f"{len(strong)} of {len(rows)} reach 0.90" in sample.inner_text("#status")

    twice = [row["id"] for row in rows if row["duplicate_of"] == "t001"]
    sample.fill("#filter", "48213  CHARGED twice")
    assert removed_ids(sample) == [id for id in twice if id in strong] != twice
    sample.fill("#filter", "no such words anywhere")
    assert removed_ids(sample) == []

    sample.get_by_role("button", name="t001").press("Enter")
    assert removed_ids(sample) == twice
    sample.keyboard.press("Enter")  # the focus has moved to the button that shows all again
    assert len(removed_ids(sample)) == 25


def answer(page, number, label):
    page.locator(SHOWN).nth(number).get_by_role("button", name=label).click()
    return tuple(page.locator(SHOWN).nth(number).locator(".name").all_text_contents())


def pressed(page):
    return page.locator('.answer [aria-pressed="true"]').all_text_contents()


def saved(page):
    """Save the decisions under the name that the page gives them, and read them."""
    with page.expect_download() as event:
        page.click("#save")
    event.value.save_as(name := event.value.suggested_filename)
    assert name in page.inner_text("#command")
    return {(it.a, it.b): it.duplicate for it in read_decisions(name)}


def test_answers_outlast_a_reload_and_are_saved(sample, visit):
    assert sample.is_disabled("#save")
    answer(sample, 0, "Same")
    expected = {answer(sample, 0, "Different"): False}
    answer(sample, 1, "Same")
    answer(sample, 1, "Same")  # takes it back
    sample.get_by_role("button", name="Near misses").click()
    expected[answer(sample, 0, "Same")] = True
    visit("report.html")
    assert pressed(sample) == ["Different", "Same"]
    assert saved(sample) == expected


def test_contradictory_answers_are_pointed_out(visit, tmp_path):
    docsim.dedupe(["same"] * 3, decisions=[(1, 2, True)]).save_report(tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    answer(page, 0, "Same")
    assert "Take one back" not in page.inner_text("#answered")
    answer(page, 1, "Different")
    assert "The pair 0,2 is marked different" in page.inner_text("#answered")


def test_the_shown_command_obeys_old_and_new_answers(cli, visit):
    Path("old.csv").write_text("a,b,duplicate\nt001,t002,no\nt003,t004,yes\n")
    cli("dedupe", SAMPLE, "--decisions", "old.csv", "--clusters", "c.csv", "--report", "r.html")
    page = visit("r.html")
    assert pressed(page) == ["Same", "Different", "Same"]  # a removal, and both answers
    kept, removed = answer(page, 1, "Different")
    old = {("t001", "t002"): False, ("t003", "t004"): True}
    assert saved(page) == old | {(kept, removed): False}
    cli(*shlex.split(page.inner_text("#command"))[1:])
    with Path("c.csv").open() as file:
        cluster = {row["id"]: row["cluster"] for row in csv.DictReader(file)}
    assert (cluster[kept] == cluster[removed], cluster["t003"] == cluster["t004"]) == (False, True)


def test_saved_ids_name_their_rows_whatever_they_hold(cli, visit):
    ids = ["=1+1", 'a,"b"', "x;y\nz", " 7", "é字", HOSTILE]
    rows = [{"id": id, "text": f"text {row // 2}"} for row, id in enumerate(ids)]
    docsim.dedupe(rows, threshold=1).save_report("report.html")
    page = visit("report.html")
    for number in range(3):
        answer(page, number, "Different")
    assert next(iter(saved(page))) == ("'=1+1", 'a,"b"')
    decisions = read_decisions(next(Path().glob("decisions*.csv")))
    assert resolve_rows(decisions, pa.array(ids)).tolist() == [[0, 1], [2, 3], [4, 5]]


def test_dark_narrow_and_right_to_left(sample):
    def brightness():
        colour = sample.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(colour.removeprefix("rgb(").split(",")[0])

    assert brightness() > 200
    sample.emulate_media(color_scheme="dark")
    assert brightness() < 50
    sample.set_viewport_size({"width": 320, "height": 600})
    assert sample.evaluate("document.documentElement.scrollWidth") == 320
    sample.fill("#filter", "ال")
    assert sample.locator(f"{SHOWN} .text:dir(rtl)").count() == 2 * len(removed_ids(sample)) > 0


def test_shared_passages_unfold_by_keyboard(visit, tmp_path):
    docsim.dedupe([words(0, 400), words(0, 401)]).save_report(tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert "w200" not in page.inner_text(".second .text")
    page.press(".second summary", "Enter")
    assert "w200" in page.inner_text(".second .text")


def test_the_matrix_lists_a_cell_and_fits_any_width(evaluation, visit, tmp_path):
    evaluation.save_report(tmp_path / "report.html")
    page, commonest = visit(tmp_path / "report.html"), evaluation.summary["confusions"][0]
    name = "{label} taken for {prediction}".format(**commonest)
    page.locator(".matrix").get_by_title(name).click()
    headings = page.locator(f"{SHOWN} header").all_text_contents()
    assert [heading.split(" · ")[0] for heading in headings] == [name] * commonest["count"]

    ranked, labels, *_ = (it.bounding_box() for it in page.locator(".abreast > section").all())
    assert ranked["y"] == labels["y"]
    page.set_viewport_size({"width": 360, "height": 600})
    assert page.locator(".matrix").bounding_box()["width"] < 330


@pytest.mark.parametrize(
    "command", [["dedupe", "-o", "clean.jsonl"], ["evaluate", "--method", "tfidf", "--folds", 2]]
)
def test_hostile_text_stays_text(cli, visit, command):
    name = "\"<script>ran=1</script>'.jsonl"
    Path(name).parent.mkdir()
    cli(*command, write_jsonl(name, hostile_rows()), "--report", "report.html")
    page = visit("report.html")
    assert page.inner_text("h1 bdi") == name
    assert page.title().endswith(name)
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)
    page.locator("button.link").first.click()
    assert "</script><script>" in page.inner_text("#group")
    for selector in (".text", ".name"):
        assert HOSTILE in page.locator(f"{SHOWN} {selector}").first.inner_text()
    page.set_viewport_size({"width": 320, "height": 600})
    assert page.evaluate("document.documentElement.scrollWidth") == 320
