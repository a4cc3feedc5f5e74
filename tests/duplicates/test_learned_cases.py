"""Corpora with a known right result under `learned`: look-alikes, crowds, blocks and noise."""

import random
import string
from datetime import date, timedelta

import numpy as np
import pytest

import docsim
from tests.texts import CASES, some_words

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


def dedupe(documents, **options):
    return docsim.dedupe(documents, method="learned", **options)


def with_letter(chance, text):
    place = chance.randrange(len(text) + 1)
    return text[:place] + chance.choice(string.ascii_lowercase) + text[place:]


def citations(chance, count):
    vocabulary, names = some_words(chance, 600).split(), some_words(chance, 400).split()
    return [
        {
            "title": " ".join(chance.sample(vocabulary, chance.randint(5, 10))),
            "authors": ", ".join(" ".join(chance.sample(names, 2)) for _ in range(2)),
            "venue": chance.choice(["Field Letters", "Moss Review", "Tide Tables"]),
            "year": str(chance.randint(1995, 2004)),
        }
        for _ in range(count)
    ]


def people(chance, count):
    given, family, streets = (some_words(chance, size).split() for size in (80, 400, 300))
    return [
        {
            "given": chance.choice(given),
            "family": chance.choice(family),
            "born": str(date(1950, 1, 1) + timedelta(chance.randrange(22_000))),
            "street": f"{chance.randint(1, 200)} {chance.choice(streets)} road",
            "phone": str(chance.randrange(10**8, 10**9)),
        }
        for _ in range(count)
    ]


def mistyped(chance, row):
    name = chance.choice(["given", "family", "street"])
    return row | {name: row[name][:-2] + chance.choice("cjqwxy") + row[name][-2:]}


def weights_of(result):
    return {field["name"]: field for field in result.summary["fields"]}


@pytest.mark.parametrize(
    ("name", "removed"),
    [
        ("twins10.csv", {}),
        ("twins.csv", {"twin1-again": "twin1"}),
        ("father-son.csv", {}),
        ("flats.csv", {"14a-again": "14a"}),
        ("companies.csv", {"k2": "k1", "v2": "v1", "g2": "g1"}),
        ("products.csv", {}),
        ("parts.ris", {}),
        ("reply-letter.ris", {}),
        ("siblings.bib", {}),
    ],
)
@pytest.mark.parametrize("conflicts", [None, "ignore"])
def test_look_alikes_stay_and_copies_go(name, removed, conflicts):
    rows = dedupe(CASES / "learned" / name, conflicts=conflicts).to_arrow().to_pylist()
    assert {row["id"]: row["duplicate_of"] for row in rows if not row["kept"]} == removed


def test_the_field_that_keeps_twins_apart_is_named():
    found = docsim.review(CASES / "learned" / "twins10.csv").question
    assert found.reasons_against[0] == "they differ in first_name"


@pytest.mark.parametrize(("twins", "copies"), [(150, 0), (150, 10), (5, 150)])
def test_twins_stay_among_true_copies(twins, copies):
    chance = random.Random(twins)
    rows = people(chance, 500)
    rows += [row | {"given": "v" + some_words(chance, 1)[1:] + "h"} for row in rows[:twins]]
    rows += [mistyped(chance, row) for row in rows[200 : 200 + copies]]
    assert dedupe(rows).kept.tolist() == [True] * (500 + twins) + [False] * copies


@pytest.mark.parametrize("is_mistyped", [False, True])
@pytest.mark.parametrize("copies", [0, 100])
def test_the_members_of_many_households_stay(copies, is_mistyped):
    chance = random.Random(6)
    homes, members = people(chance, 300), people(chance, 750)
    rows = [
        home | {"given": some_words(chance, 1), "born": member["born"]}
        for home, member in zip(homes * 3, members, strict=False)
    ]
    if is_mistyped:
        rows = [mistyped(chance, row) for row in rows]
    result = dedupe(rows + [mistyped(chance, row) for row in rows[:copies]])
    assert result.kept[:750].mean() >= 0.98
    assert result.kept[750:].sum() <= 0.05 * copies
    assert weights_of(result)["born"]["weight"] > 0.1


@pytest.mark.parametrize("members", [30, 200])
def test_households_are_not_linked_though_the_tables_format_a_column_differently(members):
    chance = random.Random(9)
    left = [
        {"name": some_words(chance, 2), "street": f"{row['street']} in town"}
        for row in people(chance, 400)
    ]
    right = [row | {"street": row["street"].removesuffix(" in town")} for row in left]
    for row in right[:members]:
        row["name"] = f"{chance.choice(['Eve', 'Joy', 'Uwe'])} {row['name'].split()[1]}"
    assert docsim.link(left, right)["left"].tolist() == list(range(members, 400))


@pytest.mark.parametrize("factor", [1.03, 1.2])
def test_products_link_though_their_prices_moved(factor):
    chance = random.Random(10)
    prices = {some_words(chance, 3): chance.uniform(10, 200) for _ in range(200)}
    left, right = (
        [{"name": name, "price": f"{price * by:.2f}"} for name, price in prices.items()]
        for by in (1, factor)
    )
    assert docsim.link(left, right)["right"].tolist() == list(range(200))


@pytest.mark.parametrize(
    "values", [("25.5", "-25.5"), ("03.04.1950", "03.04.1988"), ("415.555.1234", "415.555.9876")]
)
def test_rows_stay_that_differ_in_a_sign_or_a_dotted_code(values):
    rows = [{"name": "Moss Dairy", "town": "Kelmoor", "detail": value} for value in values]
    assert dedupe([*rows, rows[1]], text=[*rows[0]]).duplicate_of.tolist() == [-1, -1, 1]
    assert len(docsim.link(rows[:1], rows[1:], text=[*rows[0]])) == 0


def test_the_colours_of_many_products_stay():
    chance = random.Random(7)
    rows = [
        {"title": f"{name} {colour}", "price": f"{chance.uniform(5, 300):.2f}"}
        for name in [f"{some_words(chance, 3)} kx{number}" for number in range(300)]
        for colour in chance.sample(["red", "blue", "white", "green"], 2)
    ]
    assert dedupe(rows).kept.all()


def test_a_field_that_is_often_outdated_counts_less_and_keeps_no_row():
    chance = random.Random(0)
    rows = people(chance, 500)
    copies = [mistyped(chance, row) for row in rows[:200]]
    moved = [
        row | {"phone": other["phone"]}
        for row, other in zip(copies, people(chance, 200), strict=True)
    ]
    steady, noisy = dedupe(rows + copies), dedupe(rows + moved[:150] + copies[150:])
    assert noisy.kept[:500].all()
    assert noisy.kept[500:].mean() < 0.03
    before, after = weights_of(steady)["phone"], weights_of(noisy)["phone"]
    assert (before["agreement"], after["agreement"]) == pytest.approx((1, 0.25), abs=0.03)
    assert after["weight"] < before["weight"] / 2


def test_a_column_of_noise_is_learned_to_be_one():
    chance = random.Random(1)
    rows = people(chance, 400)
    rows += [mistyped(chance, row) for row in rows[:150]]
    result = dedupe([row | {"remark": some_words(chance, 3)} for row in rows])
    assert result.kept.tolist() == [True] * 400 + [False] * 150
    assert weights_of(result)["remark"]["weight"] < 0.01


def test_close_coordinates_tell_a_branch_from_the_others_of_its_chain():
    chance = random.Random(2)
    chains = [some_words(chance, 2) for _ in range(60)]
    places = [
        (chance.choice(chains), chance.uniform(50, 55), chance.uniform(-4, 1)) for _ in range(300)
    ]

    def table():
        return [
            {"name": name, "lat": lat + chance.gauss(0, 2e-4), "lon": lon + chance.gauss(0, 2e-4)}
            for name, lat, lon in places
        ]

    joined = docsim.link(table(), table()[::-1])
    assert (joined["left"] + joined["right"] == 299).sum() >= 0.97 * max(len(joined), 300)
    kept = dedupe(table() + table()[:30]).kept
    assert kept[:300].mean() >= 0.98
    assert kept[300:].sum() <= 3


def test_the_cosine_of_an_encoder_chooses_between_like_rows():
    chance = random.Random(8)
    names = [some_words(chance, 3) for _ in range(200)]
    right = [f"{name} {kind}" for name in names for kind in ("bakery", "garage")]
    left = [f"{name} {('bread', 'cars')[at % 2]}" for at, name in enumerate(names)]

    def encoder(texts):
        return np.array([[1, 0] if it.endswith(("bakery", "bread")) else [0, 1] for it in texts])

    def rightly_linked(**options):
        joined = docsim.link(left, right, threshold=0.01, **options)
        return (joined["right"] == 2 * joined["left"] + joined["left"] % 2).sum()

    assert rightly_linked() < 140
    assert rightly_linked(encoder=encoder) >= 195
    assert weights_of(dedupe(right, encoder=encoder)).keys() == {"text", "encoder"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_fields", [False, True])
def test_none_of_400_near_copies_stays(seed, has_fields):
    chance = random.Random(seed)
    rows = citations(chance, 1000)
    copies = [rows[0] | {"title": with_letter(chance, rows[0]["title"])} for _ in range(400)]
    if not has_fields:
        rows = ["\n".join(row.values()) for row in rows]
        copies = [with_letter(chance, rows[0]) for _ in range(400)]
    assert dedupe(rows + copies).duplicate_of.tolist() == [-1] * 1000 + [0] * 400
    for reference in (rows, rows[:1]):
        assert dedupe(copies, against=reference).duplicate_of.tolist() == [0] * 400


@pytest.mark.parametrize("seed", range(4))
def test_400_near_copies_match_a_reference_with_initials(seed):
    chance = random.Random(seed)
    rows = ["\n".join(row.values()) for row in citations(chance, 300)]
    rows[0] = "Mining the miner's logs with DB2\nS. Author, H. V. Writer\nTide J.\n1999"
    copies = [with_letter(chance, rows[0]) for _ in range(400)]
    for reference in (rows, rows[:1]):
        assert dedupe(copies, against=reference).duplicate_of.tolist() == [0] * 400


def test_blocks_do_as_well_as_each_alone():
    chance = random.Random(0)
    titles = [row["title"] for row in citations(chance, 40)]
    rows = [
        {"shop": f"s{shop}", "title": with_letter(chance, title)}
        for shop in range(200)
        for title in titles * 2
    ]
    kept = dedupe(rows, within="shop").kept.reshape(200, 2, 40)
    assert kept[:, 0].all()
    assert kept[:, 1].mean() <= 0.01
    alone = [
        dedupe([row["title"] for row in rows[start : start + 80]]).kept
        for start in range(0, 800, 80)
    ]
    assert np.mean(np.concatenate(alone) == kept[:10].ravel()) >= 0.99


def test_rows_without_a_partner_get_no_link():
    chance = random.Random(3)
    rows = people(chance, 2000)
    joined = docsim.link([mistyped(chance, row) for row in rows[:1020]], rows[1000:])
    assert list(zip(joined["left"], joined["right"], strict=True)) == [
        (1000 + n, n) for n in range(20)
    ]


def test_names_and_addresses_without_spaces_are_linked():
    chance = random.Random(4)

    def characters(count, choices):
        return "".join(chr(0x4E00 + chance.randrange(choices)) for _ in range(count))

    right = [
        {
            "名称": characters(4, 800) + "有限公司",
            "地址": characters(2, 9) + "市" + characters(6, 500),
        }
        for _ in range(400)
    ]
    left = [{"公司": row["名称"][:4] + "公司", "地址": row["地址"][3:]} for row in right[:300]]
    joined = docsim.link(left, right[100:])
    assert (joined["left"] == joined["right"] + 100).all()
    assert len(joined) >= 196

    def with_wrong_characters(value):
        return "".join(it if chance.random() > 0.06 else characters(1, 800) for it in value)

    left = [{name: with_wrong_characters(it) for name, it in row.items()} for row in right[:300]]
    joined = docsim.link(left, right[100:])
    assert (joined["left"] == joined["right"] + 100).all()
    assert len(joined) >= 196


def test_long_texts_match_though_a_third_was_rewritten():
    chance = random.Random(5)
    words = some_words(chance, 20_000).split()
    zipf = np.cumsum(1 / np.arange(1, len(words) + 1)).tolist()

    def paragraph():
        return " ".join(chance.choices(words, cum_weights=zipf, k=40))

    texts = [[paragraph() for _ in range(9)] for _ in range(200)]
    texts += [
        [paragraph() if at % 3 == 1 else it for at, it in enumerate(text)] for text in texts[:120]
    ]
    result = dedupe(["\n\n".join(text) for text in texts])
    assert result.duplicate_of.tolist() == [-1] * 200 + list(range(120))
