"""The table of methods, and the checked choice of one with its options.

Every command learns here which methods it offers, their defaults, and which options suit them.
Importing this loads nothing heavy, so `--help` can show it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, get_args

from docsim.core.lazy import light_dataclass
from docsim.errors import (
    UsageError,
    option_named,
    require_choice,
    require_embedding_column,
    require_seed,
)
from docsim.old_pickles import support_old_pickles
from docsim.options import (
    CANDIDATES,
    LINKAGES,
    NORMALIZATIONS,
    RECALL,
    SEED,
    Keep,
    Reranker,
    SearchReranker,
    Unset,
    WordWeighting,
)
from docsim.text.rules import STANDARD, TextRules

Command = Literal["dedupe", "pairs", "tune", "compare", "search", "explore", "classify"]
"""A command that offers methods.

`search` includes the index, `explore` includes `topics`, and `classify` includes `evaluate`.
"""

RERANKERS, WORD_WEIGHTS = get_args(Reranker), get_args(WordWeighting)
SEARCH_RERANKERS = get_args(SearchReranker)
MAX_WORDS = 4000
"""The most distinct words in a text under WMD. Memory grows with its square, and time faster."""
MIN_CONTAINED_WORDS = 8
"""The fewest words that `containment` looks for. A shorter text matches only its copies."""

_USUAL_COMMANDS: tuple[Command, ...] = ("dedupe", "pairs", "tune", "search", "classify")
# A method that `compare` offers needs a field of its name in `Comparison`.
_EVERY_COMMAND: tuple[Command, ...] = (*_USUAL_COMMANDS, "compare")
_TERM_OPTIONS = ("stop_words",)
_WORD_OPTIONS = ("vectors", *_TERM_OPTIONS)  # Word Mover's Distance takes these too
_EMBEDDING_OPTIONS = (*_WORD_OPTIONS, "encoder", "embedding_column")


@light_dataclass
class Method:
    """One way to measure how similar two documents are.

    Attributes:
        kind: what it makes of a document: a set of `shingles`, `vectors` for the cosine,
            `features` for a trained model, or the weights of a `ranking`, which has no upper bound.
        summary: what it compares, for `--help`.
        threshold: the default least similarity of a duplicate.
        options: the method-specific options that it takes, such as `shingle`.
        matcher: the class in `docsim.duplicates.methods` that finds its duplicates.
        searcher: the class in `docsim.index` that searches by it.
        terms: how it weighs a text's words, if they are part of its vector.
        dense: whether word vectors, or the user's embeddings, are part of its vector.
        share_of: under shingles, what the number of shared ones is divided by.
        verbatim: whether it compares every character, and so has no threshold or text rules.
        in_grid: whether `tune` tries it unasked.
        streams: whether it can filter an endless pipe.
        keep: the default rule for which duplicate stays.
        linkage: the default way in which matches become clusters.
        reads_fields: whether it compares all the fields of a record, and each of them apart.
    """

    name: str
    kind: Literal["shingles", "vectors", "features", "ranking"]
    summary: str
    threshold: float = 1.0
    options: tuple[str, ...] = ()
    matcher: str = ""
    searcher: str = ""
    commands: tuple[Command, ...] = _USUAL_COMMANDS
    terms: Literal["counts", "tfidf", "supervised", "bm25"] | None = None
    dense: bool = False
    share_of: Literal["union", "shorter"] = "union"
    verbatim: bool = False
    in_grid: bool = False
    streams: bool = False
    keep: str = "first"
    linkage: str = "direct"
    reads_fields: bool = False

    @property
    def is_jaccard(self) -> bool:
        return self.kind == "shingles" and self.share_of == "union" and not self.verbatim

    @property
    def is_dense_only(self) -> bool:
        return self.dense and self.terms is None

    def uses(self, option: str, *, reranked: bool = False) -> bool:
        """Return whether an option has an effect on this method or on its re-ranker."""
        is_for_all = not any(option in method.options for method in METHODS.values())
        return is_for_all or option in self.options or (reranked and option in _WORD_OPTIONS)


def _cosine(name: str, summary: str, options: tuple[str, ...], **parts: Any) -> Method:
    return Method(
        name,
        "vectors",
        summary,
        threshold=0.9,
        options=options,
        matcher="cosine:CosineMatcher",
        searcher="vector_search:VectorSearch",
        commands=(*_EVERY_COMMAND, "explore"),
        in_grid=True,
        **parts,
    )


METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            "vectors",
            "a mix of words, characters and word vectors, learned from the labels",
            options=_EMBEDDING_OPTIONS,
            commands=("classify",),
            terms="supervised",
            dense=True,
        ),
        Method(
            "jaccard",
            "shingles",
            "shared shingles",
            threshold=0.7,
            options=("shingle",),
            matcher="minhash:MinHashMatcher",
            searcher="shingle_search:ShingleSearch",
            commands=_EVERY_COMMAND,
            in_grid=True,
            streams=True,
        ),
        Method(
            "exact",
            "shingles",
            "the same text, character for character",
            matcher="exact:ExactMatcher",
            verbatim=True,
            commands=("dedupe", "pairs"),
        ),
        Method(
            "containment",
            "shingles",
            "the share of the shorter text that the longer holds",
            threshold=0.7,
            options=("shingle",),
            matcher="containment.matcher:ContainmentMatcher",
            commands=("dedupe", "pairs", "tune"),
            share_of="shorter",
            keep="longest",
        ),
        Method(
            "learned",
            "features",
            "a trained model's probability that two rows are one document",
            threshold=0.5,
            options=("encoder",),
            matcher="learned:LearnedMatcher",
            commands=("dedupe", "pairs", "tune", "compare"),
            linkage="average",
            reads_fields=True,
        ),
        _cosine("bow", "the cosine of word counts", _TERM_OPTIONS, terms="counts"),
        _cosine("tfidf", "the cosine of TF-IDF weights", _TERM_OPTIONS, terms="tfidf"),
        _cosine("embedding", "the cosine of embeddings", _EMBEDDING_OPTIONS, dense=True),
        _cosine(
            "hybrid",
            "tfidf and embedding together",
            (*_EMBEDDING_OPTIONS, "mix"),
            terms="tfidf",
            dense=True,
        ),
        Method(
            "bm25",
            "ranking",
            "the BM25 score of stemmed words, for keyword queries",
            options=(*_TERM_OPTIONS, "stem"),
            searcher="bm25_search:Bm25Search",
            commands=("search",),
            terms="bm25",
        ),
        Method(
            "bm25+embedding",
            "ranking",
            "bm25 and embedding together, for questions",
            options=(*_EMBEDDING_OPTIONS, "stem"),
            searcher="bm25_search:Bm25Search",
            commands=("search",),
            terms="bm25",
            dense=True,
        ),
    )
}
_DEFAULT_METHODS = {
    "search": "hybrid",
    "compare": "hybrid",
    "explore": "hybrid",
    "classify": "auto",
}


def default_method(command: Command, *, with_embeddings: bool = False) -> str:
    """Return a command's default method. `with_embeddings`: the user brings their own vectors."""
    if with_embeddings and command != "classify":
        return "embedding"
    return _DEFAULT_METHODS.get(command, "jaccard")


def method_names(command: Command) -> tuple[str, ...]:
    """Return the names of the methods that a command offers."""
    return tuple(name for name, method in METHODS.items() if command in method.commands)


class Reranking(NamedTuple):
    """The checked options of re-ranking: by Word Mover's Distance, or else by soft matching."""

    candidates: int | str | None
    word_weights: str
    is_soft: bool = False

    @staticmethod
    def of(
        rerank: str | None,
        candidates: int | str | None = None,
        word_weights: str | None = None,
        *,
        in_search: bool = False,
    ) -> "Reranking | None":
        """Check the options of re-ranking. Returns None if `rerank` is not given."""
        if rerank is None:
            for option, value in (("candidates", candidates), ("word_weights", word_weights)):
                if value is not None:
                    takers = "`--rerank wmd`" + " or soft" * (in_search and option == "candidates")
                    raise UsageError(
                        f"{option_named(option)} applies only with {takers}; add that, too."
                    )
            return None
        is_soft = isinstance(rerank, str) and rerank == "soft"
        if is_soft and not in_search:
            raise UsageError(
                "`--rerank soft` ranks documents for a short query, so only search has it. To "
                "judge pairs of documents, use `--rerank wmd`."
            )
        require_choice("rerank", rerank, SEARCH_RERANKERS if in_search else RERANKERS)
        is_all = isinstance(candidates, str) and candidates == "all"
        if is_soft and word_weights is not None:
            raise UsageError("`--word-weights` applies to `--rerank wmd` only. Leave it out.")
        if is_soft and is_all:
            raise UsageError(
                "`--rerank soft` compares all its candidates with each other, so it has no "
                "`--candidates all`. Give a number."
            )
        word_weights = WORD_WEIGHTS[0] if word_weights is None else word_weights
        require_choice("word_weights", word_weights, WORD_WEIGHTS)
        if candidates is None or is_all:
            return Reranking(candidates, word_weights, is_soft)
        if isinstance(candidates, bool) or not isinstance(candidates, Integral) or candidates < 1:
            raise UsageError(
                f"candidates must be a whole number of at least 1, or all; got {candidates!r}."
            )
        return Reranking(int(candidates), word_weights, is_soft)

    def shortlist(self, k: int) -> int | None:
        """Return how many candidates to fetch for `k` hits, or None to search everything."""
        if self.candidates is None:
            return max(CANDIDATES, 2 * k)
        if isinstance(self.candidates, str):
            return None
        if self.candidates < k:
            raise UsageError(
                f"{self.candidates} candidates cannot give {k} hits. Raise candidates or lower k."
            )
        return self.candidates


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodSettings:
    """The options that say how texts become vectors. None means not given."""

    vectors: Any = None
    stop_words: Any = None
    mix: float | None = None
    encoder: Any = None
    embedding_column: str | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The options about vectors that were given, by keyword."""
        values = {field.name: getattr(self, field.name) for field in fields(MethodSettings)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodSpec(MethodSettings):
    """A method with its options, checked."""

    method: Method
    threshold: float
    shingle: str = "auto"
    recall: float = RECALL
    seed: int = SEED
    rerank: str | None = None
    candidates: int | str | None = None
    word_weights: str | None = None
    max_distance: float | None = None
    stem: str | None = None
    normalize: str | None = None
    cardinality: str | None = None
    default_rules: TextRules = STANDARD  # an index's rules, if the run uses one

    @staticmethod
    def of(
        command: Command, options: Mapping[str, Any], *, accepting: Collection[str] = ()
    ) -> "MethodSpec":
        """Check the options that concern the method, and return them with defaults filled in.

        `accepting` are options that the command itself has a use for, whatever the method.
        """
        names = (field.name for field in fields(MethodSpec))
        given = {name: options[name] for name in names if options.get(name) is not None}
        brings_embeddings = "encoder" in given or "embedding_column" in given
        name = given.pop("method", default_method(command, with_embeddings=brings_embeddings))
        require_choice("method", name, method_names(command))
        method = METHODS[name]
        spec = MethodSpec(method=method, **{"threshold": method.threshold, **given})
        spec = spec.at(spec.threshold)
        if method.verbatim and spec.threshold != 1:
            raise UsageError(f"`--threshold` does not apply to {name}. Leave it or `--method` out.")
        if method.verbatim and spec.rules != STANDARD:
            raise UsageError(
                f"`--normalize` does not apply to {name}, which compares every character. For "
                "texts with the same tokens, use `--method jaccard` with `--threshold 1`."
            )
        require_choice("normalize", given.get("normalize", "standard"), NORMALIZATIONS)
        _require_share("recall", spec.recall, one_allowed=False)
        for option in spec.unsuitable_options():
            if option not in accepting:
                raise _refusal(option, method, command)
        require_embedding_column(spec.embedding_column)
        if command in ("dedupe", "pairs"):
            _require_distance(spec.max_distance, spec.reranking)
        return replace(spec, recall=float(spec.recall), seed=require_seed(spec.seed))

    def at(self, threshold: float) -> "MethodSpec":
        """Return a copy with another threshold."""
        _require_share("threshold", threshold, one_allowed=True)
        return replace(self, threshold=float(threshold))

    def keep(self, given: Keep) -> Keep:
        """Return the keep rule: the user's, or else the method's. A chain of one is that rule."""
        if isinstance(given, list | tuple):
            return given[0] if len(given) == 1 else list(given)
        return self.method.keep if isinstance(given, Unset) else given

    def linkage(self, given: str) -> str:
        """Return the checked linkage: the user's, or else the method's."""
        linkage = self.method.linkage if isinstance(given, Unset) else given
        require_choice("linkage", linkage, LINKAGES)
        if linkage == "average" and self.rerank:
            raise UsageError(
                "`--rerank` does not apply to average linkage. Add `--linkage direct`."
            )
        return linkage

    @property
    def rules(self) -> TextRules:
        return self.default_rules.unless(self.normalize)

    @property
    def reranking(self) -> Reranking | None:
        return Reranking.of(self.rerank, self.candidates, self.word_weights)

    def options_for(self, method: Method) -> dict[str, Any]:
        """Return the given options about vectors that `method` uses."""
        return {name: value for name, value in self.options.items() if method.uses(name)}

    def unsuitable_options(self) -> list[str]:
        """Return the given options that neither the method nor its re-ranker takes."""
        given = self.options if self.shingle == "auto" else {"shingle": self.shingle} | self.options
        given |= {} if self.stem is None else {"stem": self.stem}
        if isinstance(self.stop_words, str) and self.stop_words == "none":
            del given["stop_words"]  # which is what every method does without it
        # An index by words alone keeps the word vectors, for a later re-ranking.
        reranked = bool(self.rerank or self.method.terms)
        return [name for name in given if not self.method.uses(name, reranked=reranked)]


def _refusal(option: str, method: Method, command: Command) -> UsageError:
    *others, last = (name for name in method_names(command) if option in METHODS[name].options)
    takers, flag = f"{', '.join(others)} and {last}" if others else last, option_named(option)
    return UsageError(f"{flag} does not apply to {method.name}: {flag} applies to {takers} only.")


def _require_distance(max_distance: float | None, reranking: Reranking | None) -> None:
    if reranking is None and max_distance is not None:
        raise UsageError("`--max-distance` applies only with `--rerank wmd`; add that, too.")
    if reranking and not (isinstance(max_distance, Real) and 0 <= max_distance <= 2):
        raise UsageError(
            f"`--rerank wmd` needs a `--max-distance` from 0 to 2; got {max_distance!r}. "
            "To choose one, list the pairs with 2 and look at their distances."
        )


def _require_share(option: str, value: float, *, one_allowed: bool) -> None:
    def is_allowed(share: float) -> bool:
        return 0 < share < 1 or (share == 1 and one_allowed)

    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and is_allowed(value):
        return
    is_percentage = is_number and value >= 2 and is_allowed(value / 100)
    hint = f" Did you mean {value / 100:g}?" if is_percentage else ""
    shown = f"{value:g}" if is_number else repr(value)
    upper_bound = "at most 1" if one_allowed else "below 1"
    raise UsageError(f"{option} must be a number above 0 and {upper_bound}; got {shown}.{hint}")


support_old_pickles(__name__)
