"""Data sets that the real `datasets` library makes, and must load again."""

import pyarrow as pa
import pytest

import docsim
from docsim.io import Corpus, Outputs

datasets = pytest.importorskip("datasets")

OAK, PLUM, KITE = "an oak shelf for the hall", "plum jam with cloves", "a red kite hunts at noon"
TEXTS = {
    "train": [OAK, PLUM, OAK, KITE],
    "test": [PLUM, KITE],
    "dev": [f"Wanted at once for a flat: {OAK}"],
}
FEATURES = datasets.Features(
    text=datasets.Value("string"),
    label=datasets.ClassLabel(names=["no", "yes"]),
    tags=datasets.List(datasets.ClassLabel(names=["a", "b"])),
    grid=datasets.Array2D((1, 2), "int32"),
    meta={"row": datasets.Value("int16")},
)


@pytest.fixture
def splits(tmp_path, monkeypatch):
    def split(texts):
        rows = [
            {"text": text, "label": 1, "tags": [0, 1], "grid": [[row, 2]], "meta": {"row": row}}
            for row, text in enumerate(texts)
        ]
        return datasets.Dataset.from_list(rows, FEATURES)

    monkeypatch.chdir(tmp_path)
    made = datasets.DatasetDict({name: split(texts) for name, texts in TEXTS.items()})
    made.save_to_disk("saved", num_shards={"train": 4, "test": 2})
    return made


def assert_rows(found, splits, **rows):
    assert type(found) is datasets.DatasetDict
    assert list(found) == list(splits)
    for name, split in found.items():
        assert split.features == FEATURES
        assert list(split) == [splits[name][row] for row in rows[name]]


def test_a_dataset_dict_in_memory(splits):
    assert_rows(docsim.dedupe(splits).filter(splits), splits, train=[0, 1, 3], test=[], dev=[0])
    trimmed = docsim.trim(splits, unit="words:5").apply(splits)
    assert type(trimmed) is datasets.DatasetDict
    assert (trimmed["dev"].features, trimmed["dev"][0]["text"].strip()) == (
        FEATURES,
        "Wanted at once for a flat:",
    )


def shout(row):
    return {"text": row["text"].upper()}


def test_outputs_load_and_reuse_no_cached_result(cli, splits):
    assert datasets.load_from_disk("saved").map(shout)["train"].cache_files
    cli("dedupe", "saved", "-o", "clean/", "--removed", "gone/")
    assert_rows(datasets.load_from_disk("gone"), splits, train=[2], test=[0, 1], dev=[])
    clean = datasets.load_from_disk("clean")
    assert_rows(clean, splits, train=[0, 1, 3], test=[], dev=[0])
    assert clean.map(shout)["dev"][0]["text"] == TEXTS["dev"][0].upper()
    assert list(map(len, clean.cast_column("label", datasets.Value("int8")).values())) == [3, 0, 1]
    del clean  # which maps the files
    cli("trim", "saved", "-o", "clean/", "--unit", "words:5")
    trimmed = datasets.load_from_disk("clean").map(shout)
    assert trimmed["dev"][0]["text"].strip() == "WANTED AT ONCE FOR A FLAT:"


@pytest.mark.parametrize(
    "column",
    [
        pa.array([0.5, None, 2, 3], pa.float32()),
        pa.array(list("abcd"), pa.large_string()),
        pa.array(list("abab")).dictionary_encode(),
        pa.array([[1], [], None, [2, 3]]),
    ],
    ids=lambda column: str(column.type),
)
def test_one_data_set_gains_a_column(splits, column):
    splits["train"].with_format(columns=["text"]).save_to_disk("one", num_shards=3)
    with Corpus("one", {}) as corpus, Outputs(["more/"], [corpus]) as outputs:
        outputs.write_kept("more/", corpus, [1, 1, 0, 1], extra=pa.table({"new": column}))
    more = datasets.load_from_disk("more")
    assert {name: more.features[name] for name in FEATURES} == FEATURES
    assert list(more) == [
        {"text": TEXTS["train"][at], "new": column[at].as_py()} for at in (0, 1, 3)
    ]


def rows_of(splits):
    return [row for split in splits.values() for row in split]


@pytest.mark.filterwarnings("ignore:.*too few to give")
@pytest.mark.parametrize("source", ["saved", "saved/train"])
@pytest.mark.parametrize("flags", [None, [], ["--scheduler", "local"]])
def test_the_parts_of_a_saved_data_set_load_as_splits(cli, splits, source, flags):
    result = docsim.split(source, sizes="fit=0.5,held-out=0.49,none=0.01")
    if flags is None:
        result.write("parts")
    else:
        cli("split", source, "-o", "parts", "--sizes", "fit=0.5,held-out=0.49,none=0.01", *flags)
    parts, rows = datasets.load_from_disk("parts"), rows_of(splits)
    assert (type(parts), list(parts)) == (datasets.DatasetDict, result.names)
    for name, part in parts.items():
        assert part.features == FEATURES
        assert list(part) == [rows[at] for at, own in enumerate(result.part) if own == name]


def test_parts_never_replace_the_description_of_their_input(cli, splits):
    assert "never changed" in cli("split", "saved/train", "-o", "saved", code=2).stderr


def test_splits_with_other_features_give_plain_files(cli, splits, tmp_path):
    splits["dev"] = splits["dev"].remove_columns("label")
    splits.save_to_disk("uneven")
    assert "differ in their features" in cli("split", "uneven", "-o", "parts").stderr
    assert (tmp_path / "parts/train.arrow").exists()


def test_data_sets_are_annotated_and_split_in_memory(splits):
    splits["none"] = splits["dev"].select([])
    annotated = docsim.dedupe(splits).annotate(splits)
    assert (type(annotated), list(annotated)) == (datasets.DatasetDict, list(splits))
    assert [row["docsim_kept"] for row in rows_of(annotated)] == [1, 1, 0, 1, 0, 0, 1]
    one = docsim.dedupe(splits["train"]).annotate(splits["train"])
    assert list(one["docsim_kept"]) == [1, 1, 0, 1]
    for found in (one, *annotated.values()):
        assert {name: found.features[name] for name in FEATURES} == FEATURES
    result = docsim.split(splits, sizes="a=0.5,b=0.5")
    for name, part in result.filter(splits).items():
        expected = [
            row for row, own in zip(rows_of(splits), result.part, strict=True) if own == name
        ]
        assert list(datasets.concatenate_datasets(list(part.values()))) == expected


@pytest.mark.parametrize("from_disk", [False, True])
def test_splits_in_another_order_are_refused(splits, from_disk):
    source = "saved" if from_disk else splits
    turned = datasets.DatasetDict(reversed(splits.items()))
    result = docsim.dedupe(source)
    others = docsim.split(source).filter, docsim.sample(source, n=2).filter
    for use in (result.filter, result.annotate, docsim.trim(source).apply, *others):
        use(splits)
        with pytest.raises(docsim.UsageError, match="rows go by position"):
            use(turned)


def test_rows_in_another_order_are_refused(splits):
    train = splits["train"].add_column("id", list("abcd"))
    turned = train.select([3, 2, 1, 0])
    for data, other in [(train, turned), ({"train": train}, {"train": turned})]:
        with pytest.raises(docsim.UsageError, match="another order"):
            docsim.dedupe(data).filter(other)
