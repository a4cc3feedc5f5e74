"""Which links are chosen: by strength, cardinality, keys, blocks, decisions and conflicts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import docsim
from docsim.duplicates.link import assignment
from docsim.duplicates.link.assignment import Assignment, Offers
from docsim.duplicates.pairs import CopyLists
from tests.duplicates.link.tables import LINKS, linked, people, spy_on_model, two_tables

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def greedy(pairs, one_to_one):
    """The oracle: go through all (left, right) pairs in order."""
    links = {}
    for left, right in pairs:
        if left not in links and not (one_to_one and right in links.values()):
            links[left] = right
    return links


@given(
    st.lists(st.integers(0, 3), min_size=8, max_size=8),
    st.lists(st.tuples(st.integers(8, 15), st.integers(0, 3))),
    st.sets(st.tuples(st.integers(8, 15), st.integers(0, 7))),
    st.booleans(),
)
def test_offers_of_groups_link_as_all_their_pairs_would(groups, offers, refused, one_to_one):
    members = CopyLists.among(np.arange(8), np.array(groups))
    links = Assignment(16, one_to_one=one_to_one)
    lefts, offered = np.array(offers, np.int64).reshape(-1, 2).T
    links.accept(Offers(lefts, offered, members), lambda *pair: pair not in refused)
    pairs = [(left, at) for left, group in offers for at in range(8) if groups[at] == group]
    expected = greedy([pair for pair in pairs if pair not in refused], one_to_one)
    assert {left: right for left, right in enumerate(links.partners) if right >= 0} == expected


TEXTS = [" ".join(row.values()) + end for row in people(3) for end in ("", " Jr")]
KINDS = [(None, text) for text in (*TEXTS[::2], "")]
KINDS += [("x", TEXTS[0]), ("x", ""), ("y", TEXTS[0]), ("z", TEXTS[2])]
ROWS = st.lists(
    st.sampled_from(
        [{"key": key, "text": text, "block": it} for key, text in KINDS for it in "pq"]
    ),
    min_size=1,
    max_size=12,
)


@settings(max_examples=60)
@given(ROWS, ROWS, st.booleans())
def test_links_are_the_greedy_choice_among_all_pairs(left, right, one_to_one):
    options = {"key": "key", "within": "block"}
    found = docsim.pairs(left, against=right, method="learned", **options).to_arrow().to_pylist()

    def precedence(pair):
        key = left[pair["b"]]["key"]
        has_one_key = key is not None and key == right[pair["a"]]["key"]
        return not has_one_key, pair["similarity"] < 1, pair["b"], pair["a"]

    expected = greedy([(it["b"], it["a"]) for it in sorted(found, key=precedence)], one_to_one)
    cardinality = "one-to-one" if one_to_one else "many-to-one"
    links = docsim.link(left, right, cardinality=cardinality, **options)
    assert linked(links) == sorted(expected.items())


def test_the_stronger_link_wins_unless_rows_may_share(monkeypatch):
    seen = spy_on_model(monkeypatch)
    left, right = [TEXTS[1], TEXTS[0], TEXTS[2]], [TEXTS[4], TEXTS[0]]
    assert linked(docsim.link(left, right, threshold=0.2)) == [(1, 1)]
    assert seen["one_to_one"]
    shared = docsim.link(left, right, threshold=0.2, cardinality="many-to-one")
    assert linked(shared) == [(0, 1), (1, 1)]
    assert not seen["one_to_one"]
    assert linked(docsim.link(left, right, threshold=1, cardinality="many-to-one")) == [(1, 1)]


def test_near_copies_pair_off_too():
    links = docsim.link([TEXTS[1]] * 3, [TEXTS[2], TEXTS[0], TEXTS[0]], threshold=0.2)
    assert linked(links) == [(0, 1), (1, 2)]
    assert links["similarity"].nunique() == 1


@pytest.mark.parametrize("options", [{}, {"key": "key"}])
def test_many_copies_take_one_step_each(options, monkeypatch):
    tried, accept = [], Assignment.accept

    def counting(self, offers, allows):
        accept(self, offers, lambda *pair: tried.append(pair) or allows(*pair))

    monkeypatch.setattr(Assignment, "accept", counting)
    rows = [{"text": TEXTS[0], "key": "k"}] * 3000
    assert linked(docsim.link(rows, rows[:2000], **options)) == [(at, at) for at in range(2000)]
    assert len(tried) == 2000


def test_equal_keys_always_link_and_different_ones_never():
    left, right = two_tables()
    left = [row | {"ean": {"l0": "7", "l4": "1"}.get(row["id"])} for row in left]
    right = [row | {"gtin": {"r0": 7, "r7": 2}.get(row["id"])} for row in right]
    assert linked(docsim.link(left, right, key="ean|gtin")) == [("l0", "r0"), *LINKS[1:]]


def test_rows_link_only_within_their_block():
    left, right = two_tables()
    left = [row | {"shop": "a"} for row in left]
    right = [row | {"store": "ab"[row["id"] == "r7"], "shop": "c"} for row in right]
    assert linked(docsim.link(left, right, within="shop|store")) == LINKS[1:]


@pytest.mark.parametrize(
    "decisions",
    [
        [("r7", "l0", True), ("r6", "l5", False)],
        [("l0", "r7", True), ("l5", "r6", False)],
        [("l0", "r7", True), ("r6", "l5", False)],
        [
            {"left": "l0", "right": "r7", "duplicate": "yes"},
            {"left": "l5", "right": "r6", "duplicate": "no"},
        ],
    ],
)
def test_decisions_come_before_any_other_link(decisions):
    links = docsim.link(*two_tables(), decisions=decisions, threshold=1)
    assert linked(links) == [("l0", "r7"), *LINKS[2:]]


def test_the_model_learns_from_decisions():
    rows = people(12)
    left = [row | {"name": f"{row['name']} Jr"} for row in rows]
    decisions = [{"left": at, "right": at, "duplicate": False} for at in range(8)]
    before, after = (
        docsim.link(left, rows, key="phone", decisions=it)["similarity"].iloc[-1]
        for it in (None, decisions)
    )
    assert after < before


def test_decisions_about_tables_with_the_same_ids():
    left, right = people(6), people(3, seed=1)

    def links(*decisions):
        return linked(docsim.link(left, right, decisions=list(decisions), threshold=1))

    with pytest.warns(docsim.DocsimWarning, match=r"\(right, left, duplicate\)"):
        assert links((1, 2, True)) == [(2, 1)]
    assert links({"left": 1, "right": 2, "duplicate": True}) == [(1, 2)]
    with pytest.warns(docsim.DocsimWarning, match="left table's id first"):
        assert links((1, 2, True), (5, 0, True)) == [(1, 2), (5, 0)]
    with pytest.raises(docsim.DataError, match="no row of the right table has the id '5'"):
        links((1, 2, True), (5, 0, True), (1, 4, True))


def test_a_second_decision_for_one_row_is_reported():
    decisions = [("r0", "l0", True), ("r0", "l1", True)]
    with pytest.warns(docsim.DocsimWarning, match="second link"):
        links = docsim.link(*two_tables(), decisions=decisions, threshold=1)
    assert linked(links) == [("l0", "r0"), *LINKS]
    links = docsim.link(*two_tables(), decisions=decisions, threshold=1, cardinality="many-to-one")
    assert linked(links) == [("l0", "r0"), ("l1", "r0"), *LINKS]


def test_a_row_passes_over_a_partner_with_another_label():
    one, other = people(2)
    left = [one | {"label": "gold"}, other | {"label": "gold"}]
    right = [one | {"label": "tin"}, one | {"label": "Gold"}, other | {"label": "tin"}]
    links = docsim.link(left, right)
    assert linked(links) == [(0, 1)]
    summary = links.attrs["summary"]
    assert (summary["held_back"], summary["held_back_example"]["field"]) == (1, "label")
    assert linked(docsim.link(left, right, conflicts="ignore")) == [(0, 0), (1, 2)]


def test_identical_records_pair_off_among_many_that_conflict(monkeypatch):
    monkeypatch.setattr(assignment, "_MAX_REFUSALS", 3)
    rows = [people(1)[0] | {"label": str(7 * at)} for at in range(20)]
    assert linked(docsim.link(rows, rows[::-1])) == [(at, 19 - at) for at in range(20)]


def test_each_table_may_have_its_own_categories(monkeypatch):
    seen, rows = spy_on_model(monkeypatch), people(4)
    left, right = ([row | {"category": it} for row in rows] for it in ("Staff", "Employees"))
    assert docsim.link(left, right, threshold=0.01).attrs["summary"]["held_back"] == 0
    assert "category" in seen["fields"]
