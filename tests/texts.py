"""Texts and files that several tests need."""

import json
import random
from pathlib import Path

from docsim.core.arrays import strings_from_list
from docsim.text.rules import STANDARD
from docsim.text.tokens import tokenize

SAMPLE = Path(__file__).parent.parent / "corpora" / "sample.jsonl"
CASES = Path(__file__).parent / "cases"


def words(first, last, stem="w"):
    """A text of distinct words, both ends included."""
    return " ".join(f"{stem}{number}" for number in range(first, last + 1))


def some_words(chance, count):
    """Made-up words without digits, drawn from a `random.Random`."""

    def word():
        return "".join(chance.choice("bdfgklmnprstz") + chance.choice("aeiou") for _ in range(3))

    return " ".join(word() for _ in range(count))


def split_words(texts, rules=STANDARD):
    tokens = tokenize(strings_from_list(texts), rules)
    return [tokens.words(row) for row in range(tokens.size)]


def families(seed, count=120, vocabulary=60, longest=30):
    """Texts that descend from each other by small edits, with copies, blanks and emoji."""
    chance = random.Random(seed)
    lexicon = [f"{chance.choice('aбγ字')}{number}" for number in range(vocabulary)]
    texts = []
    for _ in range(count):
        kind = chance.random()
        if kind < 0.08:
            texts.append(chance.choice(["", " ", None, "?!", "🙂", "🚲"]))
        elif kind < 0.25 or not texts:
            texts.append(" ".join(chance.choices(lexicon, k=chance.randint(1, longest))))
        else:
            edited = (chance.choice(texts) or "").split()
            for _ in range(chance.randint(0, 2)):
                place = chance.randint(0, len(edited))
                replaced = slice(place, place + chance.randint(0, 1))
                edited[replaced] = chance.choices(lexicon, k=chance.randint(0, 2))
            texts.append(chance.choice([" ", ", "]).join(edited))
    return texts


def write_jsonl(path, rows):
    """Write records, or texts as the field `text`."""
    records = [row if isinstance(row, dict) else {"text": row} for row in rows]
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def read_jsonl(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def questions(seed, count=150):
    """Records whose long questions form chains, and whose answer and option may be missing."""
    chance = random.Random(seed)
    vocabulary = ["".join(chance.choices("bdfgklmnaeou", k=7)) for _ in range(count * 12)]
    rows = []
    for _ in range(count):
        start = 120 * chance.randrange(count // 12) + chance.choice([0, 0, 0, 2, 7, 13, 20])
        row = {"question": " ".join(vocabulary[start : start + 40]), "stars": chance.randrange(3)}
        row["answer"] = chance.choice(["Iron", "IRON", "Ice", "Oak", None])
        rows.append(row | {"option": chance.choice(["metre", "gram", None, None])})
    return rows
