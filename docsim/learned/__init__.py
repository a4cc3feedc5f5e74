"""A trained model's probability that two rows are one document. See docs/reference/learned.md.

    scored = score_pairs(texts)                        # candidates and their probabilities
    places = next_questions(scored, pairs, answers)    # what to ask: indices in `scored`
    probability = adapt(scored, pairs, answers)        # corrected by the answers
    clusters = cluster_pairs(scored, probability, pairs=pairs, answers=answers)
    reasons = scored.reasons(first, second)            # for and against each pair, in words

`cluster_pairs` is average linkage, constrained by copies, answers and keys. For pairs that are
not candidates, `scored.measure(first, second)` gives features and log-odds; to compare two
texts without a corpus, score just those two and measure rows 0 and 1.
"""

from docsim.learned.answers import adapt, next_questions
from docsim.learned.clusters import THRESHOLD, cluster_pairs
from docsim.learned.logistic import sigmoid
from docsim.learned.model import PairModel
from docsim.learned.scoring import ScoredPairs, score_pairs

__all__ = [
    "THRESHOLD",
    "PairModel",
    "ScoredPairs",
    "adapt",
    "cluster_pairs",
    "next_questions",
    "score_pairs",
    "sigmoid",
]
