"""Corpora of contacts, addresses and products, where look-alikes differ in one detail."""

from collections.abc import Callable
from random import Random

from training.synthetic.language import Clusters, Language, Record, fill, log_uniform, mistype


def _pool(random: Random, make: Callable[[], str], size: float) -> Callable[[], str]:
    """Draws from so many values, of which a few are common."""
    values = [make() for _ in range(int(size))]
    return lambda: values[int(log_uniform(random, 3, len(values) + 3)) - 3]


def _shorten(random: Random, word: str) -> str:
    return random.choice([word[:1], word[:3], word[:1] + word[-1:]])


def contacts(random: Random, language: Language, rows: int) -> Clusters:
    """People in many short fields, any of which may be outdated, among their households."""

    def word() -> str:
        return language.rare(random, 1)[0]

    def number(digits: int) -> str:
        return str(random.randrange(10 ** (digits - 1), 10**digits))

    street = _pool(random, word, rows + 20)
    kind = _pool(random, word, 8)
    makers = {
        "given": _pool(random, word, rows / 4 + 30),
        "family": _pool(random, word, rows + 60),
        "street": lambda: f"{int(log_uniform(random, 1, 3000))} {street()} {kind()}",
    }
    optional = {
        "town": _pool(random, word, log_uniform(random, 3, rows + 20)),
        "postcode": _pool(random, lambda: number(5), log_uniform(random, 10, rows + 20)),
        "region": _pool(random, word, 8),
        "phone": lambda: f"{number(3)} {number(4)}",
        "born": lambda: number(8),
        "code": lambda: number(7),
        "firm": _pool(random, lambda: language.phrase(random, 2), rows / 2 + 20),
    }
    makers |= {name: make for name, make in optional.items() if random.random() < 0.6}
    households, earlier = random.choice([0, 0, 0.1, 0.3]), []
    typos, gaps, outdated, swapped = (top * random.random() for top in (0.05, 0.2, 0.15, 0.15))

    def document() -> Record:
        record = {name: make() for name, make in makers.items()}
        if earlier and random.random() < households:
            home = random.choice(earlier)
            shared = ["street", "town", "postcode", "region", random.choice(["family", "firm"])]
            record |= {name: home[name] for name in shared if name in home}
        earlier.append(record)
        return record

    def retype(name: str, value: str) -> str:
        if random.random() < gaps and name != "family":
            return ""
        if random.random() < outdated / (3 if name == "given" else 1):
            return makers[name]()
        if name in ("given", "street", "region") and random.random() < gaps:
            *words, last = value.split()
            value = " ".join([*words, _shorten(random, last)])
        if value.isdigit() and random.random() < 3 * typos:
            place = random.randrange(len(value))
            return value[:place] + number(1) + value[place + 1 :]
        return mistype(random, value, typos)

    def copy(record: Record) -> Record:
        typed = {name: retype(name, value) for name, value in record.items()}
        if random.random() < swapped:
            typed["given"], typed["family"] = typed["family"], typed["given"]
        return typed

    return fill(random, rows, document, copy)


def addresses(random: Random, language: Language, rows: int) -> Clusters:
    """Houses on a few streets: another number, flat or street is another place."""
    kinds = language.rare(random, 6)
    towns = [
        (language.phrase(random, random.randint(1, 2)), str(random.randint(1000, 99_999)))
        for _ in range(int(log_uniform(random, 1, 2 + rows / 20)))
    ]
    streets = [
        (" ".join(language.rare(random, random.randint(1, 2))), random.choice(kinds), *town)
        for town in random.choices(towns, k=int(log_uniform(random, 2 + rows / 30, rows + 3)))
    ]
    highest, seen = int(log_uniform(random, 60, 5000)), set()
    typos, gaps, shortened = (top * random.random() for top in (0.03, 0.4, 0.8))
    flats, houses = random.choice([0, 0.1, 0.5]), []

    def document() -> Record:
        while True:
            house, flat = (random.randint(1, highest), random.choice(streets)), ""
            if random.random() < flats:
                house = random.choice([house, *houses[-3:]])
                flat = random.choice([*"abcdef", "/1", "/2", "/3"])
            if (house, flat) not in seen:
                break
        seen.add((house, flat))
        houses.append(house)
        number, (name, kind, town, postcode) = house
        return {"street": f"{number}{flat} {name} {kind}", "town": town, "postcode": postcode}

    def copy(record: Record) -> Record:
        number, *name, kind = record["street"].split()
        kind = _shorten(random, kind) if random.random() < shortened else kind
        street = f"{number} {mistype(random, ' '.join(name), typos)} {kind}"
        details = {name: record[name] * (random.random() > gaps) for name in ("town", "postcode")}
        return {"street": street, **details}

    return fill(random, rows, document, copy)


def products(random: Random, language: Language, rows: int) -> Clusters:
    """Offers that each seller words anew. The model's code tells a product from its siblings."""
    brand = _pool(random, lambda: language.rare(random, 1)[0], log_uniform(random, 3, rows / 5 + 9))
    kind = _pool(random, lambda: language.phrase(random, 2), log_uniform(random, 3, rows / 5 + 9))
    quality = _pool(
        random,
        lambda: random.choice([language.phrase(random, 1)] * 4 + [str(2 ** random.randint(1, 9))]),
        log_uniform(random, 20, rows + 40),
    )
    pitch = _pool(random, lambda: language.phrase(random, random.randint(1, 3)), 20)
    siblings, omitted = random.uniform(0.2, 0.7), random.uniform(0.1, 0.5)
    described, priced = random.choice([0, 0, 0.5, 0.9]), random.choice([0, 0, 0.6])
    earlier: list[Record] = []

    def letters(count: int) -> str:
        return "".join(random.choices("abcdefghklmnprstvwxz", k=count))

    def document() -> Record:
        record = {
            "brand": brand(),
            "kind": kind(),
            "series": letters(random.randint(1, 4)),
            "qualities": " ".join(quality() for _ in range(random.randint(1, 6))),
        }
        digits = str(int(log_uniform(random, 20, 20_000)))
        suffix = letters(random.choice([0, 0, 1, 2]))
        if earlier and random.random() < siblings:
            record = random.choice(earlier) | random.choice(
                [{}, {"qualities": record["qualities"]}]
            )
            if random.random() < 0.3:  # another colour or size of the same model
                digits = record["digits"]
                suffix = random.choice(["", "-"]) + letters(random.randint(1, 3))
        details = {"digits": digits, "suffix": suffix, "price": str(random.randint(20, 900))}
        earlier.append(record | details)
        return earlier[-1]

    def offer(product: Record) -> Record:
        code = random.choice(["", "", "-", " "]).join([product["series"], product["digits"]])
        code += product["suffix"]
        details = [*product["qualities"].split(), *product["kind"].split()]
        words = [word for word in details if random.random() > omitted]
        words.insert(random.choice([0, len(words)]), code)
        words += [pitch()] * (random.random() < omitted)
        description = [
            *random.sample(details, len(details)),
            language.phrase(random, random.randint(2, 25)),
        ]
        return {
            "name": " ".join([product["brand"], *words]),
            "description": " ".join(description) * (random.random() < described),
            "price": str(int(int(product["price"]) * random.choice([1, random.uniform(0.8, 1.2)])))
            * (random.random() < priced),
        }

    return [list(map(offer, cluster)) for cluster in fill(random, rows, document, dict)]
