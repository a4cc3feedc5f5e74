"""Corpora of running text."""

import re
from collections.abc import Callable
from random import Random

from training.synthetic.language import Clusters, Language, Record, fill, log_uniform, mistype


def _figures(random: Random) -> str:
    """A date, a price or a reference number."""
    return " ".join(str(int(log_uniform(random, 1, 1e5))) for _ in range(random.randint(1, 4)))


def _reword(
    random: Random, language: Language, text: str, rate: float, synonyms: dict[str, list[str]]
) -> list[str]:
    """Replace, drop, add or swap a share of the words. Numbers stay."""
    words: list[str] = []
    for word in language.split(text):
        if random.random() >= rate or any(map(str.isdigit, word)):
            words.append(word)
        elif random.random() < 0.6:
            words += synonyms.setdefault(
                word, random.choice([language.common, language.rare])(random, 1)
            )
        else:
            words[-1:] = random.choice(
                [words[-1:], [*words[-1:], word, *language.common(random, 1)], [word, *words[-1:]]]
            )
    return words


def editions(random: Random, language: Language, rows: int) -> Clusters:
    """Texts that were reworded throughout: translations, spun articles, transcripts."""
    length, rate, synonyms = log_uniform(random, 40, 900), random.uniform(0.1, 0.4), {}
    figures = random.choice([r"\g<0>", ""])

    def document() -> Record:
        return {
            "text": re.sub(
                r"\d", figures, language.passage(random, int(length * log_uniform(random, 0.5, 2)))
            )
        }

    def copy(record: Record) -> Record:
        return {
            "text": language.space.join(
                _reword(random, language, record["text"], rate * random.uniform(0.2, 1.2), synonyms)
            )
        }

    return fill(random, rows, document, copy)


def revisions(random: Random, language: Language, rows: int) -> Clusters:
    """Long texts with passages that were rewritten, dropped or added: drafts, updated articles."""
    length, rate, synonyms = log_uniform(random, 90, 900), random.uniform(0.15, 0.6), {}
    passage = length * log_uniform(random, 0.04, 0.3)

    def document() -> Record:
        return {"text": language.passage(random, int(length * log_uniform(random, 0.6, 2)))}

    def copy(record: Record) -> Record:
        words, parts, own_rate = language.split(record["text"]), [], rate * random.uniform(0.3, 1)
        while words:
            size = int(passage * random.uniform(0.5, 1.5)) + 2
            old, words = language.space.join(words[:size]), words[size:]
            new = language.passage(random, size)
            changes = [[new], [new], [], [old, new], _reword(random, language, old, 0.6, synonyms)]
            parts += random.choice(changes) if random.random() < own_rate else [old]
        return {"text": language.space.join(parts)}

    return fill(random, rows, document, copy)


def _editor(random: Random, language: Language, strength: float) -> Callable[[str], str]:
    """Makes copies of running text: reworded, scanned, cut, extended or reprinted."""
    rewording, misreading, cutting, framing = (
        random.choice([0, 1, 1]) * top * strength for top in (0.25, 0.08, 0.6, 0.7)
    )
    frames = [language.passage(random, random.randint(2, 25)) for _ in range(8)]
    synonyms: dict[str, list[str]] = {}

    def edit(text: str) -> str:
        words = _reword(random, language, text, max(rewording, 0.02) * random.random(), synonyms)
        if random.random() < cutting:
            size = int(len(words) * random.uniform(0.02, 0.4))
            start = random.choice([len(words) - size, random.randint(0, len(words) - size)])
            words[start : start + size] = [
                language.passage(random, random.choice([0, 0, size // 4]))
            ]
        if len(words) > 150 and random.random() < cutting:
            for _ in range(random.randint(1, 5)):  # a revision
                start = random.randint(20, len(words))
                words[start:start] = language.split(
                    language.passage(random, int(log_uniform(random, 5, len(words) / 4)))
                )
        if random.random() < framing:
            frame = language.split(random.choice(frames))[: len(words) // 4 + 1]
            frame += [_figures(random)] * (len(words) > 60 and random.random() < 0.4)
            words = random.choice([frame + words, words + frame])
        return mistype(random, language.space.join(words), misreading * random.random())

    return edit


def prose(random: Random, language: Language, rows: int) -> Clusters:
    """Articles and their copies, among replies that quote them and texts with their footer."""
    length = log_uniform(random, 25, 1200)
    replies, footed = random.choice([0, 0.3, 0.6]), random.choice([0, 0, 0.3, 0.9])
    footers = [
        language.passage(random, int(length * log_uniform(random, 0.1, 1.5)))
        for _ in range(1 + rows // 30)
    ]
    authors = [
        (
            language.space.join(language.rare(random, random.randint(4, 12))),
            language.phrase(random, random.randint(0, 15)),
        )
        for _ in range(rows + 9)
    ]
    edit, bodies = _editor(random, language, random.uniform(0.3, 1.2)), []

    def document() -> Record:
        size = int(length * log_uniform(random, 0.4, 2.5))
        text = language.passage(random, size)
        if replies:
            (header, signature), subject = authors.pop(), language.phrase(random, 5)
            if bodies and random.random() < replies:
                subject, post = random.choice(bodies[-20:])
                quoted = language.split(post)[
                    : int(len(language.split(post)) * random.uniform(0.4, 1.6))
                ]
                text = language.space.join(
                    [*quoted, language.passage(random, int(log_uniform(random, 3, size + 9)))]
                )
            bodies.append((subject, f"{header} {text}\n{signature}"))
            text = f"{header}\n{subject}\n{random.randint(1, 200)}\n{text}\n{signature}"
        return {"text": f"{text}\n{random.choice(footers)}" if random.random() < footed else text}

    return fill(random, rows, document, lambda record: {"text": edit(record["text"])})


def forms(random: Random, language: Language, rows: int) -> Clusters:
    """Texts on a few templates, whose blanks hold words or figures: tickets, notices, reports."""

    figures, length = random.choice([0, 0, 0.5, 1]), log_uniform(random, 3, 25)

    def template() -> list[str]:
        blanks = random.randint(1, 5)
        size = min(log_uniform(random, 8, 300), 14 * blanks * (3 if figures else length))
        return [
            language.passage(random, int(size / blanks * random.uniform(0.3, 1.7)) + 1)
            for _ in range(blanks + 1)
        ]

    templates = [template() for _ in range(int(log_uniform(random, 1, 2 + rows / 8)))]
    edit = _editor(random, language, random.uniform(0.1, 0.6))

    def blank() -> str:
        if random.random() < figures:
            return _figures(random)
        return language.phrase(random, max(3, int(length * random.uniform(0.5, 1.5))))

    def document() -> Record:
        parts = random.choice(templates)
        return {"form": "\0".join(parts), "blanks": "\0".join(blank() for _ in parts[1:])}

    def copy(record: Record) -> Record:
        blanks = (
            edit(record["blanks"])
            if random.random() < 0.6
            else f"{record['blanks']} {language.phrase(random, 1)}"
        )
        return record | {"blanks": blanks}

    def render(record: Record) -> Record:
        parts, blanks = record["form"].split("\0"), record["blanks"].split("\0")
        return {
            "text": "\n".join(
                [
                    *map("\n".join, zip(parts, blanks, strict=False)),
                    *parts[len(blanks) :],
                    *blanks[len(parts) :],
                ]
            )
        }

    return [list(map(render, cluster)) for cluster in fill(random, rows, document, copy)]


def questions(random: Random, language: Language, rows: int) -> Clusters:
    """Sentences that ask different things in the same few words, and some that were sent twice."""
    topical = language.rare(random, int(log_uniform(random, 60, 600)))
    vocabulary = random.sample(language.words[:60] + topical[:30], 90) + topical[30:]
    related, asked = random.uniform(0.3, 0.9), []

    def words(count: int) -> list[str]:
        return [
            vocabulary[int(log_uniform(random, 3, len(vocabulary) + 3)) - 3] for _ in range(count)
        ]

    def document() -> Record:
        sentence = words(int(log_uniform(random, 5, 16)))
        if asked and random.random() < related:
            sentence = list(random.choice(asked))
            for _ in range(random.randint(1, 3)):
                start = random.randint(0, len(sentence))
                removed, added = random.choice([(1, 1), (1, 1), (2, 1), (1, 2), (0, 2), (0, 3)])
                sentence[start : start + removed] = words(added)
        asked.append(sentence)
        return {"text": language.space.join(sentence)}

    def copy(record: Record) -> Record:
        ending = language.common(random, random.random() < 0.2)
        return {"text": mistype(random, language.space.join([record["text"], *ending]), 0.02)}

    if random.random() < 0.5:
        return [[document()] for _ in range(rows)]
    return fill(random, rows, document, copy)


def notices(random: Random, language: Language, rows: int) -> Clusters:
    """A few long texts that were copied very often, each time with another name, line or date."""
    length, is_stamped, clusters = log_uniform(random, 120, 500), random.random() < 0.5, []
    while rows > 0:
        text, size = (
            language.passage(random, int(length * random.uniform(0.7, 1.5))),
            int(log_uniform(random, 1, rows + 1)),
        )
        clusters.append([])
        for _ in range(size):
            words = language.split(text)
            for _ in range(random.randint(0 if is_stamped else 1, 3)):
                start = random.choice([0, random.randrange(len(words))])
                words[start : start + random.randint(0, 3)] = [
                    language.phrase(random, int(log_uniform(random, 1, length / 25)))
                ]
            if is_stamped:
                words.insert(random.choice([0, len(words)]), _figures(random))
            clusters[-1].append({"text": language.space.join(words)})
        rows -= size
    return clusters
