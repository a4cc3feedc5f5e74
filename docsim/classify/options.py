"""A model's checked options. Importing this loads nothing heavy."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, get_args

from docsim.errors import UsageError, require_choice, require_number, require_seed
from docsim.methods import METHODS, Method, MethodSettings, MethodSpec, Reranking, method_names
from docsim.old_pickles import support_old_pickles
from docsim.options import (
    ALGORITHMS,
    FIELDS,
    SEED,
    Algorithm,
    ClassifyMetric,
    VoteKernel,
    VoteWeights,
    plain,
)
from docsim.text.rules import STANDARD, TextRules

METRICS, WEIGHTS, KERNELS = get_args(ClassifyMetric), get_args(VoteWeights), get_args(VoteKernel)
MAX_RIDGE_NEIGHBORS = 1024

FIRST_VERSION, VERSION = 1, 2
"""Versions of the model. The first has no symbols or centring, and other defaults for few rows."""

_TEXT_OPTIONS = ("method", "vectors", "stop_words", "encoder", "rerank", "normalize")


@dataclass(frozen=True, kw_only=True, eq=False)
class Options(MethodSettings):
    """The parameters of `KNNClassifier`, checked. Whatever is `auto` or None will be chosen.

    `default_rules` and `version` are not the user's, but those of an index or a saved model.
    """

    k: int | str = "auto"
    weights: VoteWeights = "auto"
    kernel: VoteKernel = "gaussian"
    bandwidth: float | str = "auto"
    method: str = "auto"
    shingle: str = "auto"
    metric: ClassifyMetric | None = None
    algorithm: Algorithm = "auto"
    rerank: str | None = None
    candidates: int | str | None = None
    word_weights: str | None = None
    prototypes: bool = False
    precision: float | None = None
    label_names: bool = False
    seed: int = SEED
    threads: int | None = None
    normalize: str | None = None
    default_rules: TextRules = STANDARD
    version: int = VERSION

    def __post_init__(self) -> None:
        for name in filter(FIELDS.__contains__, list(vars(self))):
            object.__setattr__(self, name, plain(name, getattr(self, name)))
        require_choice("method", self.method, method_names("classify"))
        require_choice("weights", self.weights, WEIGHTS)
        require_choice("kernel", self.kernel, KERNELS)
        require_choice("metric", self.metric or "cosine", METRICS)
        require_choice("algorithm", self.algorithm, ALGORITHMS)
        _require_size("k", self.k, Integral, ("auto", "all"), "a whole number of at least 1")
        _require_size("bandwidth", self.bandwidth, Real, ("auto", "variable"), "a number above 0")
        for name in ("prototypes", "label_names"):
            if getattr(self, name) not in (True, False):
                raise UsageError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if self.precision is not None:
            need = "above 0 and below 1, as 0.95 is"
            require_number("precision", self.precision, need, lambda it: 0 < it < 1)
        require_seed(self.seed)
        MethodSpec.of("classify", vars(self))
        if self.implies_parzen and self.weights not in ("auto", "parzen"):
            raise UsageError(
                f"`--kernel` and `--bandwidth` apply to `--weights parzen`, not {self.weights}."
            )
        if (reranking := self.reranking) and not isinstance(self.k, str):
            reranking.shortlist(self.k)

    def require_suitable_input(self, *, has_texts: bool, has_vectors: bool) -> None:
        """Raise if a text option is given for a matrix, or a vector metric for texts."""
        may_drop_words = self.row.is_dense_only or self.row.terms == "supervised"
        if not has_texts:
            if misplaced := [name for name in self.given() if name in _TEXT_OPTIONS]:
                raise UsageError(f"{misplaced[0]} applies to texts, and these are vectors.")
        elif self.metric not in (None, "cosine") and not (
            has_vectors and may_drop_words and not self.rerank
        ):
            raise UsageError(
                f"The metric {self.metric} measures your own vectors alone: give a matrix, or "
                "`--embedding-column` with `--method embedding` and no rerank. "
                "Texts use the cosine."
            )

    @staticmethod
    def with_defaults(defaults: dict[str, Any], given: dict[str, Any]) -> "Options":
        """Combine the given options with whichever `defaults` apply to the resulting method."""
        both = defaults | given
        require_choice("method", both.setdefault("method", "auto"), method_names("classify"))
        method, reranked = METHODS[both["method"]], both.get("rerank") is not None
        usable = {name: it for name, it in defaults.items() if method.uses(name, reranked=reranked)}
        return Options(**usable | given)

    @property
    def row(self) -> Method:
        """The method's entry in `METHODS`."""
        return METHODS[self.method]

    @property
    def rules(self) -> TextRules:
        return self.default_rules.unless(self.normalize)

    @property
    def term_rules(self) -> TextRules:
        """The text rules of the term blocks. Under supervised weights, symbols are terms too."""
        has_symbols = self.row.terms == "supervised" and self.version > FIRST_VERSION
        return replace(self.rules, symbols=True) if has_symbols else self.rules

    @property
    def has_own_embeddings(self) -> bool:
        return self.encoder is not None or self.embedding_column is not None

    @property
    def reranking(self) -> Reranking | None:
        return Reranking.of(self.rerank, self.candidates, self.word_weights)

    @property
    def implies_parzen(self) -> bool:
        """Whether a kernel or bandwidth is given, which only `parzen` weights use."""
        return self.kernel != "gaussian" or self.bandwidth != "auto"

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, by name."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {
            field.name: value
            for field, value in values
            if value is not None and (field.default is None or value != field.default)
        }

    def for_method(self, method: str) -> "Options":
        """Return the options for another method, where `wmd` means the same method, re-ranked."""
        changes: dict[str, Any]
        if method == "wmd":
            weights = "auto" if self.weights == "ridge" else self.weights
            changes = {"rerank": "wmd", "weights": weights}
        else:
            changes = {"method": method, "rerank": None, "candidates": None, "word_weights": None}
        return Options.with_defaults(self.given(), changes | {"metric": None, "precision": None})


def methods_to_compare(compare: str | Sequence[str] | None) -> list[str]:
    """Parse `compare`: a list, or names joined by commas. `all` leaves out the slow `wmd`."""
    names = compare.replace(",", " ").split() if isinstance(compare, str) else compare or ()
    names = names if isinstance(names, Iterable) else [names]
    offered = method_names("classify")
    methods = [each for name in names for each in (offered if name == "all" else [name])]
    for method in methods:
        require_choice("compare", method, (*offered, "wmd", "all"))
    return list(dict.fromkeys(methods))


def checked_confidence(least: Any, *, regress: bool) -> float | None:
    """Check a `min_confidence`, which may be None."""
    if least is None:
        return None
    if regress:
        raise UsageError("`--min-confidence` applies to classes; a number has a spread instead.")
    need = "from 0 to 1, as 0.8 is"
    return require_number("`--min-confidence`", least, need, lambda it: 0 <= it <= 1)


def _require_size(option: str, value: Any, kind: type, words: tuple[str, ...], need: str) -> None:
    """Raise unless a value is one of `words`, or a finite positive number of type `kind`."""
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    if not (value in words if isinstance(value, str) else is_number and 0 < value < math.inf):
        raise UsageError(f"{option} must be {need}, {' or '.join(words)}; got {value!r}.")


support_old_pickles(__name__)
