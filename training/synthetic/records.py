"""Corpora of citations, titles and names."""

import re
from collections.abc import Callable
from random import Random

from training.synthetic.language import Clusters, Language, Record, fill, log_uniform, mistype


def records(random: Random, language: Language, rows: int) -> Clusters:
    """Short records typed by different people, among look-alikes: series, models and branches."""
    join = language.space.join

    def pick(make: Callable[[], str], choices: int) -> Callable[[], str]:
        pool = [make() for _ in range(choices)]
        return lambda: pool[int(log_uniform(random, 1, choices + 1)) - 1]

    length, people = log_uniform(random, 2, 16), random.randint(1, 9)
    person = pick(lambda: join(language.rare(random, 2)), 2 * rows + 20)
    optional: dict[str, tuple[float, Callable[[], str]]] = {
        "people": (0.6, lambda: ", ".join(person() for _ in range(random.randint(1, people)))),
        "group": (
            0.7,
            pick(
                lambda: language.phrase(random, random.randint(1, 6)),
                int(log_uniform(random, 3, rows + 4)),
            ),
        ),
        "kind": (0.3, pick(lambda: language.phrase(random, 1), 8)),
        "street": (0.25, lambda: f"{random.randint(1, 3000)} {person()}"),
        "year": (0.5, lambda: str(2020 - int(log_uniform(random, 1, 40)))),
        "volume": (0.4, lambda: str(int(log_uniform(random, 1, 200)))),
        "issue": (0.25, lambda: str(random.randint(1, 12))),
        "pages": (
            0.3,
            lambda: f"{(page := int(log_uniform(random, 1, 2000)))}-{page + random.randint(1, 20)}",
        ),
        "code": (
            0.3,
            lambda: random.choice(["", "kx", "a-"]) + str(int(log_uniform(random, 100, 1e8))),
        ),
        "description": (0.35, lambda: language.passage(random, int(log_uniform(random, 15, 220)))),
    }
    # In a corpus on one subject, titles are made of the same few words.
    topical, focus = (
        pick(lambda: language.phrase(random, random.randint(1, 2)), 150),
        random.choice([0, 0.4, 0.8]),
    )

    def title_words(count: int) -> list[str]:
        parts = [
            topical() if random.random() < focus else language.phrase(random, 1)
            for _ in range(count)
        ]
        return language.split(join(parts))[:count]

    makers = {"title": lambda: join(title_words(max(1, round(length * random.uniform(0.5, 1.5)))))}
    makers |= {name: make for name, (chance, make) in optional.items() if random.random() < chance}
    numeric = [
        name for name in makers if name in ("year", "volume", "issue", "pages", "code", "street")
    ]
    look_alikes, series = random.choice([0, 0.1, 0.3, 0.6, 0.95]), random.choice([1, 3, rows])
    earlier: list[Record] = []

    def document() -> Record:
        record = {name: make() for name, make in makers.items()}
        if earlier and random.random() < look_alikes:
            model, way = random.choice(earlier[:series]), random.random()
            changed = [name for name in numeric if random.random() < 0.8]
            if way < 0.45 and len(changed) >= 1 + (
                changed[:1] in (["year"], ["issue"], ["volume"])
            ):
                title = model["title"]
            elif way < 0.6:
                title = f"{re.sub(r' [0-9]+$', '', model['title'])} {len(earlier)}"
                model["title"] += "" if model["title"][-1].isdigit() else " 0"
            else:
                words = language.split(model["title"])
                kept = random.randint(0, len(words) * 2 // 3)
                new = (
                    title_words(len(words) - kept)
                    if len(words) - kept > 2
                    else language.rare(random, len(words) - kept)
                )
                title = join(random.choice([words[:kept] + new, new + words[len(words) - kept :]]))
                changed = [name for name in changed if way < 0.78 or name in ("pages", "code")]
            record = (
                model
                | {name: record[name] for name in [*changed, "description"] if name in record}
                | {"title": title}
            )
        earlier.append(record)
        return record

    noise = log_uniform(random, 0.3, 1.5)
    typos, gaps, shortened, lost, added, renamed = (
        noise * top * random.random() ** 1.5 for top in (0.03, 0.35, 0.6, 0.25, 0.3, 0.3)
    )
    extra = pick(
        lambda: random.choice(
            [language.phrase(random, random.randint(1, 4))] * 5 + [str(random.randint(1, 999))]
        ),
        int(log_uniform(random, 5, 300)),
    )
    is_rewritten = random.random() < 0.25
    other_names: dict[str, str] = {}

    def retype(name: str, value: str) -> str:
        if name != "title" and random.random() < (0.4 if name == "description" else gaps):
            return ""
        if name in numeric and name != "street":
            if random.random() < 0.03 * noise:
                return makers[name]()
            return (
                random.choice(
                    [value.split("-")[0], value[-2:], re.sub(r"^(\d+)(\d+)-\1", r"\1\2-", value)]
                )
                if random.random() < shortened / 2
                else value
            )
        words = language.split(value)
        if name == "description" and is_rewritten:  # each seller describes a product anew
            kept = [word for word in words if random.random() < 0.3]
            words = kept + language.split(language.passage(random, len(kept) + 1))
        if name in ("group", "kind") and random.random() < renamed:
            return other_names.setdefault(value, language.phrase(random, random.randint(1, 3)))
        if name == "people" and random.random() < shortened:
            words = [word if place % 2 else word[0] + "." for place, word in enumerate(words)]
        elif name != "description" and random.random() < shortened / (4 if name == "title" else 1):
            words = [
                word[: random.randint(2, 5)] if random.random() < 0.6 else word for word in words
            ]
        if len(words) > 2 and random.random() < lost:
            start = random.randrange(1, len(words))
            del words[start : start + random.randint(1, len(words) // 2)]
        if random.random() < lost:
            start = random.randrange(len(words))
            words = words[start:] + words[:start]
        if random.random() < added:
            words.insert(random.choice([0, len(words)]), extra())
        return mistype(random, join(words), typos)

    return fill(
        random,
        rows,
        document,
        lambda record: {name: retype(name, value) for name, value in record.items()},
    )


def names(random: Random, language: Language, rows: int) -> Clusters:
    """Names of firms, places or products, which come with more or fewer generic details."""
    generic = [
        language.phrase(random, random.randint(1, 4))
        for _ in range(int(log_uniform(random, 8, 200)))
    ]
    places = [
        language.space.join(language.rare(random, random.randint(1, 2)))
        for _ in range(rows // 3 + 9)
    ]
    detailed = random.uniform(0.2, 0.7)

    def usual(pool: list[str]) -> str:
        return pool[int(log_uniform(random, 1, len(pool) + 1)) - 1]

    numbered, series = random.choice([0, 0.1, 0.3]), []

    def document() -> Record:
        if series:
            return series.pop()
        name = [*language.rare(random, random.randint(1, 2)), usual(generic[:6])]
        record = {
            "name": language.space.join(random.sample(name, len(name))),
            "place": usual(places),
            "region": usual(generic[-6:]),
            "code": str(random.randint(100, 99_999)),
        }
        if random.random() < numbered:  # funds, wards or branches, which one word tells apart
            marks = random.choice(
                [["I", "II", "III", "IV"], "ABCD", "1234", language.rare(random, 4)]
            )
            for mark in dict.fromkeys(random.sample(marks, random.randint(2, 3))):
                series.append(record | {"name": f"{record['name']} {mark}"})
        return series.pop() if series else record

    def copy(record: Record) -> Record:
        name, *details = record.values()
        parts = [name, *(detail for detail in details if random.random() < detailed)]
        for _ in range(2):
            if random.random() < detailed * 0.7:
                parts.insert(random.choice([0, len(parts)]), usual(generic))
        return {"name": mistype(random, ", ".join(parts), 0.004)}

    return [
        [{"text": ", ".join(record.values())} for record in cluster]
        for cluster in fill(random, rows, document, copy)
    ]
