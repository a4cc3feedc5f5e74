"""Seeded corpora with known topics."""

import random

from tests.texts import some_words


def themed(sizes, seed=0, length=12):
    """Texts of made-up words, each mostly of one theme's; their themes; and each theme's words."""
    chance = random.Random(seed)
    common = some_words(chance, 30).split()
    lexicons = [some_words(chance, 40).split() for _ in sizes]
    themes = [theme for theme, size in enumerate(sizes) for _ in range(size)]
    chance.shuffle(themes)

    def text(theme):
        chosen = chance.sample(lexicons[theme], length - 4) + chance.sample(common, 4)
        return " ".join(chance.sample(chosen, length))

    return list(map(text, themes)), themes, lexicons
