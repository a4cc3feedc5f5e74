"""The map's page in a real browser."""

import datetime
import decimal
import random
from collections import Counter
from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import expect

import docsim
from docsim import DocsimWarning
from docsim.core.monitor import muted
from docsim.exploring.document_map import TopicLevel
from docsim.io.formats.conversion import FormulaGuard
from docsim.report import packing
from docsim.report.markup import visible
from docsim.report.views import document_map
from tests.report.maps import NAMES, download, drag, ids, listed, loop_around, make_map, settle
from tests.report.pages import HOSTILE
from tests.texts import SAMPLE, some_words

# The mean of the strong colours in each quarter of the map, in the order of `CORNERS`, or null.
COLORS = """() => {
  const canvas = document.querySelector("canvas.points");
  const w = canvas.width >> 1, h = canvas.height >> 1;
  const copy = new OffscreenCanvas(2 * w, 2 * h).getContext("2d", { willReadFrequently: true });
  copy.drawImage(canvas, 0, 0);
  return [[0, 0], [w, 0], [0, h], [w, h]].map(([x, y]) => {
    const { data } = copy.getImageData(x, y, w, h), sums = [0, 0, 0];
    let count = 0;
    for (let at = 0; at < data.length; at += 4) {
      const r = data[at], g = data[at + 1], b = data[at + 2];
      if (Math.max(r, g, b) - Math.min(r, g, b) < 60) continue;
      sums[0] += r, sums[1] += g, sums[2] += b, count++;
    }
    return count ? sums.map((sum) => sum / count) : null;
  });
}"""


@pytest.fixture
def show(visit, tmp_path):
    def open_map(found):
        found.save_report(tmp_path / "map.html")
        page = visit(tmp_path / "map.html")
        page.emulate_media(reduced_motion="reduce")
        page.wait_for_selector(".stage", state="attached")
        settle(page)
        return page

    return open_map


def labels(page):
    """The first term and the box of each name that is on the map."""
    settle(page)
    script = "all => all.map((it) => [it.firstChild.textContent, it.getBoundingClientRect()])"
    return dict(page.locator(".label:visible").evaluate_all(script))


def colored(page):
    """The corners whose points are in colour, with their mean colours."""
    settle(page)
    return {corner: np.array(it) for corner, it in enumerate(page.evaluate(COLORS)) if it}


def legend(page):
    names, counts = (page.locator(f".values {it}").all_text_contents() for it in ("bdi", ".count"))
    return list(zip(names, map(int, counts), strict=True))


def choose(page, field):
    page.get_by_role("combobox", name="Colour and filter by").select_option(label=field)


def search(page, query):
    page.fill(".search", query)
    page.press(".search", "Enter")
    return listed(page)


def keys(page, *names):
    for name in names:
        page.keyboard.press(name)


def test_names_get_finer_with_the_zoom(show):
    page = show(make_map())
    assert set(labels(page)) == {"kite", "heron", "trout", "oak"}
    keys(page, "-")
    assert set(labels(page)) == {"birds", "others"}
    keys(page, "0")
    box = labels(page)["kite"]
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    for _ in range(3):
        page.mouse.wheel(0, -150)
    expect(page.locator(".labels")).to_have_attribute("data-level", "2")
    assert set(labels(page)) == {"fine0", "fine4"}


def test_hundreds_of_names_never_overlap(show):
    names = [f"topic{number}, مرحبا بالعالم, 日本語の話題" for number in range(300)]
    points = np.random.default_rng(0).normal(size=(300, 2))
    page = show(make_map(300, points=points, levels=(TopicLevel(np.arange(300), names),) * 3))
    for _ in range(2):
        boxes = labels(page).values()
        assert len(boxes) > 10
        for a, b in combinations(boxes, 2):
            sides = [("left", "right"), ("top", "bottom")]
            assert any(a[low] >= b[high] or b[low] >= a[high] for low, high in sides)
        keys(page, "+", "+")


def test_hover_and_click_tell_of_a_document_and_why_its_neighbours_are_near(show):
    texts = [f"filler{row}" for row in range(40)]
    texts[0], texts[4] = "The Rare rare kite flew", "a KITE so rare, the kites, kíte"
    points = make_map()._contents.points.copy()
    points[0] = (points.min(axis=0) + points.max(axis=0)) / 2
    page = show(make_map(texts=texts, points=points, columns={"year": pa.array(range(40))}))
    page.hover(".stage")
    assert page.inner_text(".tooltip .snippet") == texts[0]

    page.click(".stage")
    assert (page.inner_text(".reader h2"), listed(page)) == ("d0", ids([4, 8, 12, 16, 20]))
    assert page.locator(".reader dd").all_text_contents() == [NAMES[0], "0", "0"]
    assert page.locator(".score").all_text_contents() == ["0.90", "0.80", "0.70", "0.60", "0.50"]
    first, second = page.locator(".entry").all()[:2]
    assert first.locator(".term").all_text_contents() == ["rare", "kite"]
    assert first.locator("mark").all_text_contents() == ["KITE", "rare", "kíte"]
    assert page.locator(".passage mark").all_text_contents() == ["Rare", "rare", "kite"]
    assert "near by meaning" in second.inner_text()
    second.hover()
    assert page.locator(".passage mark").count() == 0

    settle(page)
    darkest_on_the_way = """(canvas) => {
      const { width, height } = canvas;
      const { data } = canvas.getContext("2d").getImageData(0, height / 2 - 80, width / 2, 1);
      return Math.min(...data.filter((_, at) => at % 4 === 0));
    }"""
    assert page.locator("canvas + canvas").evaluate(darkest_on_the_way) < 150  # a line crosses


def test_search_ignores_case_in_any_script_and_finds_ids(show):
    texts = [
        "Die STRASSE",
        "die Straße",
        "ΟΔΟΣ μου",
        "οδοσήμανση",
        "我的订单没到",
        "ｆｕｌｌ Счёт",
        "a.*b",
    ]
    page = show(make_map(7, texts))
    assert search(page, "straße DIE") == ids([0, 1])
    assert search(page, "οδος") == ids([2, 3])
    assert search(page, "订单") == ids([4])
    assert page.locator(".entry mark").all_text_contents() == ["订", "单"]
    assert search(page, "СЧЁТ full") == search(page, "D5") == ids([5])
    assert search(page, ".*") == ids([6])
    page.fill(".search", "nowhere")
    expect(page.locator(".reader h2")).to_have_text("0 listed")
    assert colored(page) == {}


def test_long_lists_and_texts_unfold(show):
    page = show(make_map(texts=["word " * 5000 + "end", *["other"] * 39]))
    page.get_by_role("button", name="Show more").click()
    assert listed(page) == ids(range(40))
    keys(page, "n")
    page.get_by_role("button", name="Show the rest").click()
    assert page.text_content(".passage").endswith("end")


def test_a_topic_shows_its_typical_and_odd_documents(show):
    page = show(make_map(42))
    assert legend(page) == list(zip(NAMES, [11, 11, 10, 10], strict=True))
    colors = colored(page).values()
    assert min(np.abs(a - b).max() for a, b in combinations(colors, 2)) > 30
    page.locator(".values button").nth(1).click()
    assert listed(page) == ids([41, 37, 33, 29, 1, 5, 9, 13, *range(1, 42, 4)])
    keys(page, "0")
    assert (list(colored(page)), list(labels(page))) == ([1], ["heron"])


def test_filters_on_any_columns_combine(show):
    rows = range(40)
    columns = {
        "shop": pa.array([["north", "south", None][row % 3] for row in rows]),
        "price": pa.array([f"{100 * (row % 2) + row},5" if row else "NA" for row in rows]),
        "day": pa.array([f"2031-01-{1 + row // 2:02} 12:00" for row in rows]),
        "url": pa.array([f"site/{row}" for row in rows]),
    }
    cluster = np.array([{10: 4, 22: 4, 16: 13}.get(row, row) for row in rows])
    page = show(make_map(columns=columns, cluster=cluster))
    choose(page, "price")
    colors = colored(page)
    assert np.abs(colors[0] - colors[2]).max() < 25 < 80 < np.abs(colors[0] - colors[1]).max()
    page.get_by_label("To", exact=True).fill("99")
    assert listed(page) == ids(range(2, 40, 2))

    choose(page, "shop")
    assert legend(page) == [("north", 6), ("south", 6), ("No value", 7)]
    page.get_by_role("checkbox", name="south").check()
    page.get_by_role("checkbox", name="No value").check()
    choose(page, "day")
    page.get_by_label("From").fill("2031-01-03")
    page.get_by_label("To", exact=True).fill("2031-01-11")
    assert listed(page) == ids([4, 8, 10, 14, 16, 20])

    choose(page, "Duplicate cluster")
    assert [count for _, count in legend(page)] == [2, 1, 3]
    page.get_by_label("Only duplicates").check()
    choose(page, "url")
    page.get_by_label("url contains").fill("SITE/1")
    assert listed(page) == ids([10, 16])
    page.get_by_label("Remove the filter on price").click()
    assert listed(page) == ids([10, 13, 16])
    assert search(page, "kite") == ids([16])


def test_columns_of_every_type_can_be_shown(show):
    day = datetime.datetime(2031, 2, 3, 4, 5)
    cases = {
        "list": (pa.array([[1, 2], [], None]), "[1, 2]", False),
        "struct": (pa.array([{"a": "é"}, {"a": None}, None]), '{"a": "é"}', False),
        "flag": (pa.array([True, False, None]), "true", False),
        "bytes": (pa.array([b"\xff", b"", None]), "\\xff", False),
        "vector": (pa.array([[0.5, 1]] * 3, pa.list_(pa.float32(), 2)), "[0.5, 1.0]", False),
        "nothing": (pa.nulls(3), "–", False),
        "category": (pa.array(["x", None, "x"]).dictionary_encode(), "x", False),
        "view": (pa.array(["007", "008", None], pa.string_view()), "007", False),
        "float": (pa.array([0.1, np.nan, np.inf], pa.float32()), "0.1", True),
        "decimal": (pa.array([decimal.Decimal("1.50"), None, None]), "1.50", True),
        "time": (pa.array([day, None, day], pa.timestamp("ns")), "2031-02-03T04:05:00", True),
    }
    page = show(make_map(3, columns={name: case[0] for name, case in cases.items()}))
    keys(page, "n")
    assert page.locator(".reader dd").all_text_contents()[2:] == [it[1] for it in cases.values()]
    for name, (_, _, has_ramp) in cases.items():
        choose(page, name)
        assert page.is_visible(".ramp") == has_ramp, name
        assert sum(count for _, count in legend(page)) == 3


def test_a_lasso_selects_what_is_shown_and_ids_are_exact(show):
    page = show(make_map(ids=pa.array([2**63 - 1 - row for row in range(40)])))
    drag(page, loop_around(page, 2), "Shift")
    assert list(colored(page)) == [2]
    choose(page, "Typicality")
    page.get_by_label("From").fill("0.5")
    drag(page, loop_around(page, 1), "Shift", "Control")
    rows = sorted([*range(2, 40, 4), *range(21, 40, 4)])
    assert download(page, "Save ids")[1] == [{"id": str(2**63 - 1 - row)} for row in rows]
    name, saved = download(page)
    first = [str(2**63 - 3), "The trout, pike note2x", "2", "trout, pike", "0.05"]
    assert (name, len(saved), list(saved[0].values())) == ("selection.csv", len(rows), first)


def test_fingers_lasso_and_pinch(show):
    page = show(make_map())
    session = page.context.new_cdp_session(page)

    def touch(*steps):
        kinds = ["touchStart", *["touchMove"] * (len(steps) - 1), "touchEnd"]
        for kind, places in zip(kinds, [*steps, []], strict=True):
            points = [{"x": x, "y": y, "id": id} for id, (x, y) in enumerate(places)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    page.get_by_label("Lasso").click()
    touch(*([place] for place in loop_around(page, 3)))
    expect(page.locator(".selection b")).to_have_text("10 selected")
    assert listed(page) == ids(range(3, 40, 4))
    touch([(500, 400), (700, 400)], [(540, 400), (660, 400)])
    expect(page.locator(".labels")).to_have_attribute("data-level", "0")


def test_the_keyboard_alone_will_do(show):
    page = show(make_map())
    keys(page, "Tab", "Tab")
    expect(page.get_by_role("application")).to_be_focused()
    opened = []
    for key in ["n", "n", "2", "1", "Backspace", "p"]:
        keys(page, key)
        opened.append(page.inner_text(".reader h2"))
    assert opened == ids([0, 1, 9, 13, 9, 8])
    assert page.get_by_role("status").text_content().startswith("d8: The kite")

    keys(page, "Escape", *["ArrowLeft"] * 4, "v")
    assert listed(page) == ids(range(0, 40, 2))
    keys(page, "Escape", "/", *"oak", "Enter", "a", "Enter")
    assert page.inner_text(".passage").startswith("The oak")
    assert [row["id"] for row in download(page)[1]] == ids(range(3, 40, 4))
    keys(page, "?")
    expect(page.get_by_role("dialog", name="Help")).to_be_focused()
    keys(page, "Escape")
    assert not page.is_visible(".help")

    page.focus("select")
    keys(page, "Tab", "ArrowDown", "ArrowDown", "Space", "Tab", "Tab")
    assert NAMES[2] in page.inner_text(".chip")
    expect(page.get_by_role("button", name="Select all")).to_be_focused()


def test_dark_and_narrow(show):
    def brightness():
        settle(page)
        pixel = "(canvas) => canvas.getContext('2d').getImageData(0, 0, 1, 1).data[0]"
        panel = "(root) => parseInt(getComputedStyle(root).backgroundColor.slice(4))"
        return page.locator(".points").evaluate(pixel), page.locator("main").evaluate(panel)

    page = show(make_map())
    page.emulate_media(color_scheme="dark")
    expect(page.locator("main")).to_have_attribute("data-theme", "dark")
    assert max(brightness()) < 50
    page.set_viewport_size({"width": 320, "height": 600})
    settle(page)
    assert page.locator(".stage").bounding_box()["width"] == 320
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    assert len(colored(page)) == 4


def test_hostile_text_stays_text(show):
    nasty = [HOSTILE, "__proto__", "=1+1", " @SUM(A1)", "-5", '\ufeffa,"b"\r\n;c', "\0\x1b\u202eab"]
    level = TopicLevel(np.arange(7), nasty)
    columns = {name: pa.array(nasty) for name in [*nasty, "topic"]}
    changes = {"ids": pa.array(nasty), "title": HOSTILE, "columns": columns, "levels": (level,) * 3}
    page = show(make_map(7, nasty, words=pa.array([HOSTILE] * 20), **changes))
    assert page.inner_text("h1") == HOSTILE
    assert {HOSTILE, "\\x00\\x1b\\u202eab"} <= set(page.locator(".label").all_text_contents())
    for text in nasty:
        keys(page, "n")
        assert page.text_content(".passage") == visible(text)
    assert page.locator(".reader dt").all_text_contents()[2:4] == nasty[:2]
    for number, name in enumerate(nasty[:2]):
        page.select_option("select", index=3 + number)
        page.get_by_role("checkbox", name=name).check()
        assert page.locator(".chip bdi").all_text_contents()[0].startswith(name[:40])
        page.click(".chip button")
    assert (page.locator("script").count(), page.locator("img").count()) == (1, 0)

    keys(page, "a")
    with muted():
        safe = [FormulaGuard().cell(text) for text in nasty]
    rows = download(page)[1]
    assert list(rows[0]) == ["id", "text", *safe, "topic", "docsim_topic", "name", "typicality"]
    for name in ("id", "text", "__proto__", "name"):
        assert [row[name] for row in rows] == safe


def test_the_page_of_explore_shows_its_topics(show):
    found = docsim.explore(SAMPLE)
    page, names = show(found), found.to_arrow()["name"].to_pylist()
    assert sorted(legend(page)) == sorted(Counter(names).items())
    assert search(page, "t002") == ["t002"]
    keys(page, "n")
    assert listed(page) == [it["id"] for it in found.to_arrow()["neighbors"][1].as_py()][:10]


def test_one_document_and_blank_ones(show):
    page = show(make_map(1))
    page.click(".stage")
    assert page.inner_text(".passage") == "The kite, hawk note0x"
    nowhere = {"points": np.zeros((3, 2)), "typicality": np.full(3, np.nan)}
    levels = (TopicLevel(np.full(3, -1), []),) * 3
    page = show(make_map(3, ["", " ", "word"], levels=levels, **nowhere))
    assert (legend(page), labels(page)) == ([("No topic", 3)], {})
    choose(page, "Typicality")
    page.click(".stage")
    assert (page.inner_text(".passage"), listed(page)) == ("Blank", [])


def test_beyond_the_size_limit_texts_are_cut_and_never_pass_for_whole(show, tmp_path, monkeypatch):
    chance = random.Random(0)
    texts = ["short", *(f"é字 {some_words(chance, 300)} ending" for _ in range(199))]
    vectors = pa.array(np.random.default_rng(0).random((200, 64)).tolist())
    found = make_map(200, texts, columns={"copy": pa.array(texts), "vector": vectors})
    monkeypatch.setattr(document_map, "PAGE_BYTES", 200_000)
    with pytest.warns(DocsimWarning, match="holds 0.2 MB.*398 texts.*search.*'vector'") as caught:
        page = show(found)
    assert 185_000 < (tmp_path / "map.html").stat().st_size <= 200_000
    assert page.inner_text(".notice") == str(caught[0].message)
    keys(page, "p")
    assert "Shortened" in page.inner_text(".reader")
    keys(page, "a")
    name, rows = download(page)
    width = len(rows[1]["text"]) - 1
    assert f"first {width} characters" in page.inner_text(".notice")
    assert [row["text"] for row in rows] == ["short", *(it[:width] + "…" for it in texts[1:])]
    assert [row["shortened"] for row in rows] == ["", *["text, copy"] * 199]
    assert (name, search(page, "ending")) == ("selection-shortened.csv", [])


def test_beyond_the_point_limit_an_even_sample_is_shown(show, monkeypatch):
    monkeypatch.setattr(packing, "MAX_POINTS", 20)
    with pytest.warns(DocsimWarning, match="sample of 20 of the 40 documents"):
        page = show(make_map())
    rows = [int(id[1:]) for id in listed(page)]
    assert [row // 2 for row in rows] == list(range(20))
    keys(page, "n")
    assert listed(page) == ids(it for it in range(rows[0] + 4, rows[0] + 21, 4) if it in rows) != []
