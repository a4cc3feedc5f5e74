"""Small tables of invented people, whose matches are obvious."""

import csv
import random
from pathlib import Path

from docsim import learned

TOWNS = ["Ashby Cross", "Kelmoor", "Port Wenna", "Dunmarrow", "Upper Tay"]


def people(count, seed=0):
    chance = random.Random(seed)

    def name():
        return "".join(chance.choice("bdfgklmnprstvz") + chance.choice("aeiou") for _ in range(4))

    return [
        {
            "name": f"{name()} {name()}".title(),
            "town": chance.choice(TOWNS),
            "phone": f"0{chance.randrange(10**9, 10**10)}",
        }
        for _ in range(count)
    ]


def two_tables():
    """Return rows with the ids l0 to l7 and r0 to r7, where `LINKS` are the same people."""
    rows = people(12)
    right = [row | {"name": row["name"].upper()} for row in rows[4:]][::-1]
    return with_ids(rows[:8], "l"), with_ids(right, "r")


LINKS = [("l4", "r7"), ("l5", "r6"), ("l6", "r5"), ("l7", "r4")]


def with_ids(rows, prefix):
    return [{"id": f"{prefix}{at}"} | row for at, row in enumerate(rows)]


def renamed(rows, **names):
    return [{names.get(name, name): value for name, value in row.items()} for row in rows]


def linked(frame):
    return list(zip(frame["left"], frame["right"], strict=True))


def write_csv(path, rows):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def spy_on_model(monkeypatch):
    """Return a dictionary that gets the keywords of the last call of `score_pairs`."""
    seen, score_pairs = {}, learned.score_pairs

    def spy(texts, **options):
        seen.update(options)
        return score_pairs(texts, **options)

    monkeypatch.setattr(learned, "score_pairs", spy)
    return seen
