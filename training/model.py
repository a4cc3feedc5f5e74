"""Training the whole model: the prior, and the networks for one table and for two."""

from functools import cache, partial
from pathlib import Path

from docsim.learned.context import INPUTS
from docsim.learned.features import FEATURES
from docsim.learned.model import PairModel
from training.cache import cached
from training.examples import SOURCES, Examples, cut_examples, prior_examples
from training.fit import Recipe, fit

# How much each domain counts for the prior; any other counts 1.
_DOMAIN_WEIGHTS = {
    "large records": 4,
    "large prose": 3,
    "large editions": 2,
    "large revisions": 2,
    "small revisions": 0.5,
    "20newsgroups": 0.3,
    "small editions": 0.3,
    "large questions": 2,
    "small records": 3,
    "small questions": 0.3,
    "small notices": 0.5,
    "small names": 0.3,
    "small contacts": 0.3,
    "small addresses": 0.3,
    "small products": 0.3,
    "large addresses": 0.5,
    "large scans": 3,
    "small siblings": 0.3,
    "small scans": 0.5,
}
# The same for the cut, by a domain's name or else its first word. Few public sets are prose,
# or tables of many columns.
_SYNTHETIC_WEIGHTS = {
    "large": 0.25,
    "small": 0.12,
    "large records": 1.5,
    "large contacts": 0.6,
    "large revisions": 1.5,
    "large editions": 0.8,
}


def _cut_weight(domain: str) -> float:
    return _SYNTHETIC_WEIGHTS.get(domain) or _SYNTHETIC_WEIGHTS.get(domain.split()[0], 1)


PRIOR = Recipe(FEATURES, lambda name: _DOMAIN_WEIGHTS.get(name, 1), 15_000, 4, 32, 3000, 2e-4)
CUT = Recipe(INPUTS, _cut_weight, 12_000, 8, 16, 6000, 6e-4)


def train(data: Path, *, without: str | None = None) -> PairModel:
    """Fit a model to all domains, or to all but one."""
    kept = ({k: own for k, own in domains.items() if k != without} for domains in _examples(data))
    return PairModel(*map(fit, (PRIOR, CUT, CUT), kept))


@cache
def _examples(data: Path) -> list[dict[str, Examples]]:
    """The examples of each network.

    The cut must be learned from how a prior does on data that it has not seen. So its examples come
    from a prior that saw only synthetic corpora, and none holds a trace of another public set.
    """
    domains = prior_examples(data)
    synthetic = {
        name: own for name, own in domains.items() if name.split()[0] in _SYNTHETIC_WEIGHTS
    }
    measure = partial(cut_examples, data, fit(PRIOR, synthetic))
    return [
        domains,
        cached("one-table", data, SOURCES, partial(measure, two_tables=False)),
        cached("two-tables", data, SOURCES, partial(measure, two_tables=True)),
    ]
