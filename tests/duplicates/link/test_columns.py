"""Which columns the learned model reads, how two tables' columns pair, and what it says of them."""

import datetime
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import docsim
from tests.duplicates.link.tables import (
    LINKS,
    linked,
    people,
    renamed,
    spy_on_model,
    two_tables,
    write_csv,
)
from tests.report.pages import Parsed, page_of
from tests.tiny_models import make_model

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


@pytest.fixture
def seen(monkeypatch):
    return spy_on_model(monkeypatch)


@pytest.mark.parametrize("kind", [list, pd.DataFrame, pa.Table.from_pylist])
def test_all_content_is_read_and_no_bookkeeping(kind, seen):
    rows = [
        {
            "nr": at + 1,
            "id": f"p{at}",
            "Nachname": row["name"].split()[0],
            "dob": datetime.datetime(1970 + at, 3, 4),
            "Preis": 9.5 + at,
            "floor": at % 3 or None,
            "address_1": f"{at} Rope Walk",
            "address_2": row["town"],
            "seen": datetime.datetime(2031, 1, 2, 10, at),
            "source": "crm",
            "cluster": f"cl{at}",
            "features": [0.5, at],
            "label": "ab"[at % 2],
            "rank": 7 * at,
            "shop": "north",
        }
        for at, row in enumerate(people(6))
    ]
    docsim.dedupe(kind(rows), method="learned", keep="max:rank", within="shop")
    assert {name: column[1].as_py() for name, column in seen["fields"].items()} == {
        "nachname": rows[1]["Nachname"],
        "dob": "1971-03-04",
        "preis": "10.5",
        "floor": "1",
        "address_1": "1 Rope Walk",
        "address_2": rows[1]["address_2"],
    }


@pytest.mark.parametrize(("other", "fields"), [("user", []), ("surname", ["surname", "comment"])])
def test_a_lone_document_is_the_text_unless_the_record_has_a_name(other, fields, seen):
    rows = [{other: it["name"], "comment": f"Please call {it['phone']} soon"} for it in people(4)]
    docsim.dedupe(rows, method="learned")
    assert list(seen["fields"]) == fields


@pytest.mark.parametrize(
    ("same", "one", "other"),
    [
        ({}, {"label": "urgent"}, {"label": "routine"}),
        ({}, {"category": "urgent"}, {"category": "routine"}),
        ({}, {"final_answer": "It is about 12 m"}, {"final_answer": "It is about 13 m"}),
        ({"opa": "Iron", "opb": "Ice"}, {"opc": "Oak"}, {"opc": "Elm"}),
        ({"w1": "Iron", "w2": "Ice"}, {"wahl": 1}, {"wahl": 2}),
        ({}, {"parts": [{"sku": "k", "count": 1}]}, {"parts": [{"sku": "k", "count": 2}]}),
    ],
)
def test_answers_labels_and_options_keep_rows_apart(same, one, other):
    row = {"frage": "Which of these floats on a cold pond?", "thema": "Things that float"} | same
    result = docsim.dedupe([row | one, row | other, row | one], method="learned")
    assert result.duplicate_of.tolist() == [-1, -1, 0]
    assert result.summary["held_back"] == 1


def test_a_label_beside_one_name_is_no_part_of_the_text():
    rows = [{"firma": "Kestrel", "class": it} for it in ("gold", "tin")]
    assert docsim.dedupe(rows, method="learned").summary["held_back"] == 1


def test_a_short_row_is_no_bad_row(tmp_path):
    (tmp_path / "a.csv").write_text("name,town,floor\nIda Penn,Kelmoor,2\nTom Voss,Ashby\n")
    assert docsim.dedupe(tmp_path / "a.csv", method="learned").kept.all()


def test_tune_keeps_the_known_clusters_out_of_its_command(tmp_path):
    rows = [row | {"group": f"g{at}"} for at, row in enumerate(people(3))] * 2
    tuning = docsim.tune(write_csv(tmp_path / "a.csv", rows), cluster="group", method="learned")
    assert tuning.command.endswith("--text name --text town --text phone")


def priced(count, seed):
    chance = np.random.default_rng(seed)
    return [
        {"town": row["town"], "price": int(chance.integers(10, 200))}
        | {"mail": f"{row['name'].split()[0]}@example.org"}
        for row in people(count, seed)
    ]


@pytest.mark.parametrize("run", ["link", "pairs", "review"])
def test_columns_pair_by_their_values_though_no_row_has_a_partner(run, seen):
    left = [
        row | {"colour": ["red", "teal"][at % 2], "year": 1990 + at % 30}
        for at, row in enumerate(priced(200, 1))
    ]
    right = renamed(priced(300, 2), town="ort", price="preis", mail="kontakt")
    right = [
        row | {"beruf": ["baker", "smith"][at % 2], "kinder": at % 4}
        for at, row in enumerate(right)
    ]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if run == "link":
            docsim.link(left, right)
        else:
            options = {"method": "learned"} if run == "pairs" else {}
            getattr(docsim, run)(left, against=right, **options)
    paired = ["town|ort", "price|preis", "mail|kontakt"]
    assert list(seen["fields"]) == [*paired, "colour", "year", "beruf", "kinder"]
    assert sum("since their values are alike" in str(it.message) for it in said) == 3
    towns = [row["ort"] for row in right] + [row["town"] for row in left]
    assert seen["fields"]["town|ort"].to_pylist() == towns


def test_one_column_against_its_parts(seen):
    names = [row["name"] for row in people(8)]
    parts = [dict(zip(("first_name", "last_name"), it.split(), strict=True)) for it in names]
    whole = [{"name": name} for name in names[::-1]]
    assert linked(docsim.link(whole, parts)) == [(at, 7 - at) for at in range(8)]
    assert list(seen["fields"]) == ["name", "first_name", "last_name"]
    assert linked(docsim.link(parts, names[:2])) == [(0, 0), (1, 1)]


def test_named_pairs_go_by_side_though_a_table_has_both_names(seen):
    left, right = two_tables()
    left = [row | {"title": "Dr"} for row in left]
    right = [row | {"name": "unknown"} for row in renamed(right, name="title")]
    assert linked(docsim.link(left, right, text=["name|title", "phone"])) == LINKS
    assert seen["fields"]["name|title"][0].as_py() == right[0]["title"]
    assert linked(docsim.link(left, right, text="name|title")) == LINKS


def test_a_named_column_may_be_on_one_side_only(seen):
    left, right = two_tables()
    with pytest.warns(docsim.DocsimWarning, match=r"right table has no column 'phone'.*'phone\|'"):
        docsim.link(left, renamed(right, phone="fax"), text=["name", "phone", "|town"])
    filled = {
        name: (bool(it[8].as_py()), bool(it[0].as_py())) for name, it in seen["fields"].items()
    }
    assert filled == {"name": (True, True), "phone": (True, False), "|town": (False, True)}


def test_a_name_does_not_pair_with_a_surname_alone():
    left = pd.DataFrame({"name": ["Ann Lee", "Bob Stone", "Carl Young"]})
    right = pd.DataFrame({"first": ["Ann", "Bob", "Dora"], "last": ["Lee", "Stone", "Young"]})
    assert linked(docsim.link(left, right)) == [(0, 0), (1, 1)]


def test_the_named_levels_of_an_index_are_joined_too():
    left, right = map(pd.DataFrame, two_tables())
    joined = docsim.link(left.assign(shelf=7, row=range(8)).set_index(["shelf", "row"]), right)
    assert joined[["left.shelf", "left.row"]].to_numpy().tolist() == [[7, n] for n in range(4, 8)]


def encoder(texts):
    return [[len(text), 3.0] for text in texts]


@pytest.mark.parametrize(
    "run",
    [
        lambda rows: docsim.dedupe(rows, method="learned", encoder=encoder),
        lambda rows: docsim.pairs(rows, method="learned", encoder=encoder),
        lambda rows: docsim.review(rows, encoder=encoder),
        lambda rows: docsim.link(rows[2:], rows[:2], encoder=encoder),
        lambda rows: docsim.dedupe(
            rows[2:],
            against=docsim.Index.build(rows[:2], method="jaccard"),
            method="learned",
            encoder=encoder,
        ),
        lambda rows: docsim.tune(rows, method="learned", encoder=encoder),
        lambda rows: docsim.compare("kite", "owl", corpus=rows, method="learned", encoder=encoder),
    ],
)
def test_the_model_gets_unit_vectors_from_the_encoder(run, seen):
    run(["kite", "", "owl", "kite"])
    assert seen["vectors"].dtype == np.float32
    assert np.allclose(seen["vectors"][:2], [[0.8, 0.6], [0, 0]])


def test_the_search_of_tune_uses_the_encoder():
    calls, rows = [], [{"text": row["name"], "group": at} for at, row in enumerate(people(3))] * 2
    docsim.tune(
        rows, cluster="group", method="learned", encoder=lambda it: calls.append(it) or encoder(it)
    )
    assert len(calls) == 2  # the search, and the run that scores its winner


def test_an_encoder_in_the_shell(cli, tmp_path):
    make_model(tmp_path / "model")
    left, right = map(write_csv, ("a.csv", "b.csv"), two_tables())
    summary = json.loads(cli("link", left, right, "--encoder", "model", "--json").stdout)
    assert "encoder" in [field["name"] for field in summary["fields"]]
    summary = json.loads(cli("pairs", left, "--encoder", "model", "--json").stdout)
    assert summary["method"] == "embedding"


@pytest.mark.parametrize("function", [docsim.dedupe, docsim.pairs])
def test_results_say_which_fields_counted(function, tmp_path, cli):
    rows = people(6) + people(2)
    result = function(rows, method="learned")
    weights = {field["name"]: field["weight"] for field in result.summary["fields"]}
    assert weights.keys() == {"name", "town", "phone"}
    assert list(weights.values()) == sorted(weights.values(), reverse=True)
    for shown in (page_of(result, tmp_path), Parsed(result._repr_html_())):
        assert "Fields that counted" in shown.texts("h2")
        assert {"phone", f"{weights['phone']:.3f}"} <= set(shown.texts("td"))
    said = cli(function.__name__, write_csv(Path("a.csv"), rows), "--method", "learned").stderr
    assert f"phone {weights['phone']:.0%}" in said
    assert function(["a b", "a b"], method="learned").summary["fields"] == []
