"""Slow and obvious versions of the text rules and of duplicate search."""

import re
import unicodedata

DROPPED = re.compile(
    "[\u00ad\u034f\u200c\u200d\u2060\ufeff\u180b-\u180d\u180f\ufe00-\ufe0f\U000e0100-\U000e01ef]"
)
SCRIPTS_WITHOUT_SPACES = (
    *("CJK UNIFIED", "CJK COMPATIBILITY IDEOGRAPH", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA"),
    *("THAI", "LAO", "KHMER", "MYANMAR"),
)


def tokens(text):
    text = unicodedata.normalize("NFKC", DROPPED.sub("", text or ""))
    found, open_token = [], None
    for character in unicodedata.normalize("NFKC", text.casefold()):
        category = unicodedata.category(character)[0]
        if category == "M" and open_token:
            found[-1] += character
        elif category not in "LN":
            open_token = None
        elif unicodedata.name(character, "").startswith(SCRIPTS_WITHOUT_SPACES):
            found.append(character)
            open_token = "whole"
        elif open_token == "word":
            found[-1] += character
        else:
            found.append(character)
            open_token = "word"
    return found


def shingles(text, shingle):
    unit, size = shingle.split(":")
    units, size = tokens(text) if unit == "word" else " ".join(tokens(text)), int(size)
    if not units:
        return {text} if DROPPED.sub("", text or "").strip() else set()
    return {tuple(units[start : start + size]) for start in range(max(1, len(units) - size + 1))}


def jaccard_matrix(texts, shingle):
    sets = [shingles(text, shingle) for text in texts]
    return [[len(a & b) / len(a | b) if a and b else 0.0 for b in sets] for a in sets]


def pairs(scores, threshold):
    rows = range(len(scores))
    return [(a, b, scores[a][b]) for a in rows for b in rows if a < b and scores[a][b] >= threshold]


def direct_linkage(scores, threshold, order):
    """Each row's target, or -1."""
    targets, kept = [-1] * len(scores), []
    for row in order:
        matches = sorted((-scores[row][other], other) for other in kept)
        if matches and -matches[0][0] >= threshold:
            targets[row] = matches[0][1]
        else:
            kept.append(row)
    return targets


def connected_linkage(scores, threshold, order):
    targets = {}
    for first in order:
        frontier = [] if first in targets else [first]
        targets.setdefault(first, -1)
        for row in frontier:
            for other in order:
                if other not in targets and scores[row][other] >= threshold:
                    targets[other] = first
                    frontier.append(other)
    return [targets[row] for row in range(len(scores))]
