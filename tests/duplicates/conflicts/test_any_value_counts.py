"""Records of every kind: any one other value keeps both rows, and other bookkeeping does not.

A shape is a record whose leaves are slots. Each test fills it afresh for every slot, makes a twin
of each record, and gives all of them to one run.
"""

import csv
import json
import random
import uuid
from dataclasses import dataclass
from email.message import EmailMessage

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import docsim
from tests.texts import some_words, write_jsonl

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")


@dataclass(eq=False)
class Slot:
    make: object
    role: str = "words"  # or "exact", which has one spelling, or "bookkeeping"
    is_spare: bool = False  # whether it is no part of the text, and a copy may lack it


def say(count=2, **options):
    ending = "." * (count > 7)
    return Slot(lambda chance: some_words(chance, count).capitalize() + ending, **options)


def number(**options):
    return Slot(lambda chance: chance.randrange(10, 10**6), "exact", **options)


def exact(pattern, size=8, **options):
    return Slot(lambda chance: pattern.format(chance.randbytes(size).hex()), "exact", **options)


def noted(make):
    return Slot(make, "bookkeeping")


def serial():
    return noted(lambda chance: f"r{chance.getrandbits(40)}")


def moment():
    return noted(
        lambda it: f"2024-03-{it.randint(10, 28)}T{it.randint(10, 23)}:{it.randint(10, 59)}:07Z"
    )


def link():
    return noted(lambda chance: f"https://example.org/{chance.getrandbits(40)}")


def setup():
    return noted(lambda chance: some_words(chance, 12))


def turn(role, content, **more):
    return {"role": role, "content": content, **more}


def chat(*turns, **more):
    """A conversation whose first turn is so long that no later one decides its similarity."""
    return {"id": serial(), "messages": [turn("user", say(90)), *turns], **more}


SPARE = {"is_spare": True}
TABLES = {
    "quiz": {
        "id": serial(),
        "Question": say(12),
        **{letter: say(1, **SPARE) for letter in "ABCD"},
        "points": number(**SPARE),
        "created_at": moment(),
        "url": link(),
    },
    "guessed column": {
        "blurb": say(14),
        "zorp": say(1, **SPARE),
        "größe": number(**SPARE),
        "photo": exact("{}.jpg", **SPARE),
        "seen": moment(),
        "ref": noted(lambda chance: str(uuid.UUID(int=chance.getrandbits(128)))),
    },
    "long text": {
        "description": say(90),
        "label": say(1, **SPARE),
        "gold_value": number(**SPARE),
        "image": exact("https://example.org/{}.png", **SPARE),
        "salary": noted(lambda chance: chance.randrange(10**5)),
        "town": noted(lambda chance: some_words(chance, 1)),
    },
    "whole record": {
        "id": serial(),
        **{name: say(1) for name in ("given", "family", "street", "town", "firm", "trade")},
        "floor": number(),
        "updated": moment(),
    },
    "several texts": {"premise": say(90), "hypothesis": say(8), "label": say(1, **SPARE)},
    "instructions": {
        "instruction": say(90),
        "input": say(4),
        "output": say(3),
        "hint": say(3, **SPARE),
        "level": number(**SPARE),
        "system": setup(),
        "source": link(),
    },
    "long answer": {"question": say(4), "answer": say(120), "rationale": say(40, **SPARE)},
    "preferences": {"prompt": say(90), "chosen": say(3), "rejected": say(3), "score": number()},
    "names like bookkeeping": {
        "prompt": say(90),
        "response": say(3),
        **{name: say(9) for name in ("retrieved_context", "modified_text", "attack_vector")},
        "retrieved_at": moment(),
    },
}
NESTED = {
    "choices": {
        "question": say(90),
        "choices": {"text": [say(), say(), say()], "label": ["A", "B", "C"]},
        "answer": say(1),
    },
    "objects and lists": {
        "title": say(14),
        "spec": {
            "id": serial(),
            "colour": say(1, **SPARE),
            "size": {"width": number(), "inner": {"deep": {"deeper": say(1)}}},
            "parts": [{"name": say(1), "count": number()}, {"name": say(1), "count": number()}],
        },
        "grid": [[number(), number()], [number(), number()]],
        "tags": [say(1), say(1)],
        "metadata": {"crawler": serial()},
    },
    "wrapped text": {"data": {"blurb": say(14), "zorp": say(1, **SPARE)}, "rank": number()},
    "openai": {
        "messages": [turn("system", setup()), turn("user", say(90)), turn("assistant", say(3))],
        "created": moment(),
        "model": serial(),
        "quality": say(1, **SPARE),
    },
    "sharegpt": {
        "conversations": [
            {"from": "human", "value": say(3)},
            {"from": "gpt", "value": say(120)},
            {"from": "human", "value": say(1)},
            {"from": "gpt", "value": say(2)},
        ]
    },
    "unknown keys": chat(
        turn("assistant", say(), reasoning=say(9, **SPARE), zorp={"a": [say(1)], "b": number()}),
        turn("user", say(), name=say(1, **SPARE), timestamp=moment(), message_id=serial()),
    ),
    "tool calls": chat(
        turn(
            "assistant",
            None,
            tool_calls=[
                {
                    "id": serial(),
                    "type": "function",
                    "function": {"name": say(1), "arguments": {"id": number(), "port": say(1)}},
                }
            ],
        ),
        turn("tool", say(), tool_call_id=serial()),
        tools=[{"name": "tide", "description": setup()}],
    ),
    "gemini": {
        "contents": [
            {
                "role": "user",
                "parts": [{"text": say(90)}, {"fileData": {"fileUri": exact("gs://{}")}}],
            },
            {
                "role": "model",
                "parts": [{"functionCall": {"name": say(1), "args": {"at": say(1)}}}],
            },
        ]
    },
    "chats to choose from": {
        side: [turn("user", say(60)), turn("assistant", say())] for side in ("chosen", "rejected")
    },
}
# Their lists hold values of several types, which Parquet cannot.
MIXED = {
    "openai parts": chat(
        turn(
            "user",
            [
                {"type": "text", "text": say()},
                {"type": "image_url", "image_url": {"url": exact("https://example.org/{}")}},
                {"type": "input_audio", "input_audio": {"data": exact("{}", 200), "format": "wav"}},
                {"type": "file", "file": {"file_id": exact("file-{}")}},
                {"type": "hologram", "hologram": [{"beam": say(1)}, number()]},
            ],
        )
    ),
    "anthropic": chat(
        turn(
            "assistant",
            [
                {"type": "thinking", "thinking": say(4)},
                {"type": "tool_use", "id": serial(), "name": say(1), "input": {"url": exact("{}")}},
            ],
        ),
        turn(
            "user",
            [
                {"type": "tool_result", "tool_use_id": serial(), "content": [{"text": say()}]},
                {"type": "image", "source": {"type": "base64", "data": exact("{}", 2000)}},
            ],
        ),
        system=setup(),
    ),
    "items without a role": chat(
        turn("assistant", say()),
        turn("user", say()),
        {"type": "function_call", "call_id": serial(), "name": say(1), "arguments": say()},
        {"type": "function_call_output", "call_id": serial(), "output": say()},
    ),
    "rounds": {"question": [[turn("user", say(90))], [turn("user", say())]], "truth": [say(1)]},
    "bare turns": [turn("user", say(90)), turn("assistant", say(), zorp=say(1))],
}
CITATION = {
    "title": say(22),
    "author": say(1, role="fixed"),
    "journal": say(3, role="fixed"),
    "doi": exact("10.1000/{}", **SPARE),
    "edition": Slot(lambda chance: chance.randrange(2, 900), "exact", **SPARE),
    "key": serial(),
    "url": link(),
}
MAIL = {
    "subject": say(3),
    "opening": say(6),
    "body": say(120),
    "attachment": exact("{}"),
    "message-id": serial(),
    "received": serial(),
}


def slots_in(shape):
    if isinstance(shape, dict | list):
        inner = shape.values() if isinstance(shape, dict) else shape
        return [slot for item in inner for slot in slots_in(item)]
    return [shape] if isinstance(shape, Slot) else []


def filled(shape, values):
    """The record of a shape. It lacks each key whose slot has no value."""
    if isinstance(shape, dict):
        present = {k: it for k, it in shape.items() if not isinstance(it, Slot) or it in values}
        return {key: filled(item, values) for key, item in present.items()}
    if isinstance(shape, list):
        return [filled(item, values) for item in shape]
    return values[shape] if isinstance(shape, Slot) else shape


def twins(shape, seed=0):
    """Return triples of a record, its twin, and whether the twin is a copy."""
    chance, slots, found = random.Random(seed), slots_in(shape), []

    def add(change, is_copy):
        values = {slot: slot.make(chance) for slot in slots}
        others = values | {it: it.make(chance) for it in slots if it.role == "bookkeeping"}
        change(others)
        found.append((filled(shape, values), filled(shape, others), is_copy))

    def respelled(spell):
        return lambda it: it.update({s: spell(it[s]) for s in slots if s.role == "words"})

    for slot in slots:
        if slot.role in ("words", "exact"):
            add(lambda values, slot=slot: values.update({slot: slot.make(chance)}), False)
        if slot.is_spare:
            add(lambda values, slot=slot: values.pop(slot), True)
    for spell in (str, str.upper, str.lower, lambda text: text.replace(" ", "  ") + " "):
        add(respelled(spell), True)
    chance.shuffle(found)
    return found


def check(triples, store, before=(), **options):
    """Run on the records and then their twins, and require that just the copies go."""
    rows = [*before, *(it[0] for it in triples), *(it[1] for it in triples)]
    result, start = docsim.dedupe(store(rows), **options), len(before)
    assert result.kept[: start + len(triples)].all()
    found = result.duplicate_of[start + len(triples) :].tolist()
    wrong = [
        triple
        for row, (triple, target) in enumerate(zip(triples, found, strict=True), start)
        if target != (row if triple[2] else -1)
    ]
    assert not wrong, "\n".join(map(str, wrong))
    assert result.summary["held_back"] > 0


def as_csv(rows, path):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        for row in rows:
            nested = {k: json.dumps(it) for k, it in row.items() if isinstance(it, dict | list)}
            writer.writerow(row | nested)
    return path


def as_parquet(rows, path):
    pa.parquet.write_table(pa.Table.from_struct_array(pa.array(rows)), path, row_group_size=7)
    return path


STORES = {
    "list": lambda rows, path: rows,
    "jsonl": lambda rows, path: path.write_text("\n".join(map(json.dumps, rows))) and path,
    "csv": as_csv,
    "parquet": as_parquet,
    "frame": lambda rows, path: pd.DataFrame(rows),
    # Lists are arrays there, and a missing key is None.
    "frame from parquet": lambda rows, path: pd.read_parquet(as_parquet(rows, path)),
}
SHAPES = TABLES | NESTED | MIXED
RUNS = [
    *((shape, store) for shape in TABLES | NESTED for store in STORES),
    *((shape, store) for shape in MIXED for store in ("list", "jsonl")),
    *((shape, "csv") for shape in ("openai parts", "anthropic")),
]


@pytest.mark.parametrize(("shape", "store"), RUNS)
def test_one_other_value_keeps_both_rows(tmp_path, shape, store):
    check(twins(SHAPES[shape]), lambda rows: STORES[store](rows, tmp_path / f"rows.{store}"))


@pytest.mark.parametrize("store", ["list", "jsonl"])
@pytest.mark.parametrize(
    "sampled",
    [
        {"question": say(12)},
        {"blurb": say(14), "zorp": say(1)},
        {"instruction": say(30), "output": say(3)},
        chat(turn("assistant", say())),
    ],
    ids=lambda shape: "+".join(shape),
)
def test_keys_that_first_occur_after_the_sample_count(tmp_path, sampled, store):
    chance, slots = random.Random(1), slots_in(sampled)
    before = [filled(sampled, {it: it.make(chance) for it in slots}) for _ in range(120)]
    late = {"quux": say(1, **SPARE), "weight": number(), "more": {"deep": [say(1), number()]}}
    triples = twins(sampled | late | {"fetched_at": moment(), "url": link()})
    check(triples, lambda rows: STORES[store](rows, tmp_path / "rows.jsonl"), before)


def test_keys_that_only_a_later_file_has_count(tmp_path):
    triples = twins({"question": say(12), "quux": say(1), "more": [number()]})

    def store(rows):
        parts = {"a.jsonl": rows[:1], "b.jsonl": rows[1:]}
        return [write_jsonl(tmp_path / name, part) for name, part in parts.items()]

    check(triples, store, [{"question": "When does the ferry leave for the island?"}])


def as_ris(row):
    tags = {"ID": "key", "TI": "title", "AU": "author", "JO": "journal", "DO": "doi"}
    tags |= {"ET": "edition", "UR": "url"}
    lines = [f"{tag}  - {row[name]}\n" for tag, name in tags.items() if name in row]
    return f"TY  - JOUR\n{''.join(lines)}PY  - 2019\nER  - \n\n"


def as_bibtex(row):
    fields = "".join(f"  {name} = {{{value}}},\n" for name, value in row.items() if name != "key")
    return f"@article{{{row['key']},\n{fields}  year = 2019\n}}\n\n"


def as_mail(row):
    message = EmailMessage()
    message["From"], message["To"] = "ada@example.org", "bo@example.org"
    message["Subject"], message["Received"] = row["subject"], f"from {row['received']}"
    message["Message-ID"] = f"<{row['message-id']}@example.org>"
    message.set_content(f"{row['opening']}\n\n{row['body']}\n")
    message.add_attachment(row["attachment"].encode(), "application", "pdf", filename="tides.pdf")
    return f"From ada@example.org Mon Mar  4 10:00:00 2024\n{message.as_string()}\n"


@pytest.mark.parametrize(
    ("shape", "suffix", "spell"),
    [(CITATION, "ris", as_ris), (CITATION, "bib", as_bibtex), (MAIL, "mbox", as_mail)],
    ids=["ris", "bibtex", "mail"],
)
def test_one_other_value_keeps_both_citations_or_messages(tmp_path, shape, suffix, spell):
    def store(rows):
        path = tmp_path / f"rows.{suffix}"
        path.write_text("".join(map(spell, rows)))
        return path

    check(twins(shape), store)
