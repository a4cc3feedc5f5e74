"""The speed of the three text rules."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.dedupe import WORD_5, dedupe
from benchmarks.harness import corpus_file, mix_file, print_table, read_texts, run_sections, timed
from docsim.core.arrays import slices_by_weight, string_buffers, strings_from_list
from docsim.options import NORMALIZATIONS
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize

_ROUNDS = 5
_TAGGED_TEXTS = 30_000


def speed(data: Path) -> None:
    mix = mix_file(data)
    tagged = corpus_file("mix-tagged", lambda: map(_with_tags, read_texts(mix)[:_TAGGED_TEXTS]))
    header = [
        "Corpus",
        "Rules",
        "dedupe, seconds",
        "Speed, of standard's",
        "Tokeniser, MB/s a core",
    ]
    print_table("Text rules", header, [*_rows("The mix", mix), *_rows("Tagged", tagged)])


def _rows(name: str, corpus: Path) -> Iterator[list[str]]:
    runs: dict[str, list[float]] = {normalize: [] for normalize in NORMALIZATIONS}
    for _ in range(_ROUNDS):
        for normalize, seconds in runs.items():
            seconds.append(dedupe(corpus, *WORD_5, "--normalize", normalize, repeats=1).seconds)
    texts = strings_from_list(read_texts(corpus))
    offsets = string_buffers(texts)[1]

    def tokenize_all(rules: TextRules) -> None:
        for rows in slices_by_weight(offsets, 1 << 19):
            tokenize(texts[rows], rules)

    for normalize, seconds in runs.items():
        alone, _ = timed(partial(tokenize_all, TextRules(normalize)), repeats=3)
        best, rate = min(seconds), offsets[-1] / alone / 1e6
        yield [name, normalize, f"{best:.2f}", f"{min(runs['standard']) / best:.2f}", f"{rate:.0f}"]


def _with_tags(text: str) -> str:
    words = text.split(" ")
    words[::10] = [f'<a href="#top">{word}</a>' for word in words[::10]]
    return " ".join(words)


if __name__ == "__main__":
    run_sections(__doc__, {"speed": speed})
