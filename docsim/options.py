"""Every option, declared once with its type, default and help. Importing this loads nothing heavy.

An option has one name and one meaning, so one frozen dataclass, `RunOptions`, holds them all.

- A public function spells out its keywords with the types and defaults declared here, and passes
  them on as `RunOptions.of(locals())`. tests/test_options.py holds the signatures to this table.
- The command line makes its flags from the same fields; see `docsim.cli.flags`.
- `as_words` and `for_shell` spell options as a command that a user can paste.
"""

# ruff: noqa: RUF009 (each call of `_option` returns a dataclass field)

import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, NamedTuple, Protocol, Self, Union, cast, get_args, get_origin

from docsim.errors import UsageError, described, option_named, printable

DedupeMethod = Literal[
    "jaccard", "exact", "containment", "learned", "bow", "tfidf", "embedding", "hybrid"
]
TuneMethod = Literal["jaccard", "containment", "learned", "bow", "tfidf", "embedding", "hybrid"]
CompareMethod = Literal["jaccard", "learned", "bow", "tfidf", "embedding", "hybrid"]
SearchMethod = Literal["jaccard", "bow", "tfidf", "embedding", "hybrid", "bm25", "bm25+embedding"]
ExploreMethod = Literal["bow", "tfidf", "embedding", "hybrid"]
ClassifyMethod = Literal["auto", "jaccard", "bow", "tfidf", "embedding", "hybrid"]
Conflicts = Literal["check", "ignore"]
Cardinality = Literal["one-to-one", "many-to-one"]
How = Literal["inner", "left"]
Linkage = Literal["direct", "connected", "average"]
Normalization = Literal["standard", "strict", "loose"]
OnError = Literal["stop", "skip"]
Reranker = Literal["wmd"]
SearchReranker = Literal[Reranker, "soft"]
WordWeighting = Literal["count", "tfidf"]
Algorithm = Literal["auto", "exact", "lsh", "sketch", "forest", "kdtree"]
DocumentMetric = Literal["cosine", "euclidean", "manhattan", "minkowski", "hamming"]
VectorMetric = Literal[DocumentMetric, "jaccard"]  # between documents, jaccard is a method
ClassifyMetric = Literal["cosine", "euclidean", "manhattan", "hamming"]
VoteWeights = Literal["auto", "uniform", "rank", "distance", "parzen", "ridge"]
VoteKernel = Literal["gaussian", "epanechnikov", "triangular", "box"]

LINKAGES: tuple[Linkage, ...] = get_args(Linkage)
NORMALIZATIONS: tuple[Normalization, ...] = get_args(Normalization)
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)


class TextEncoder(Protocol):
    """A model that embeds texts, such as a `SentenceTransformer`."""

    @property
    def encode(self) -> Callable[..., Any]: ...


class GensimVectors(Protocol):
    """Word vectors with the interface of gensim's `KeyedVectors`."""

    @property
    def index_to_key(self) -> Sequence[Any]: ...


class FittedClassifier(Protocol):
    """A fitted `KNNClassifier`."""

    @property
    def predict_proba(self) -> Callable[..., Any]: ...


class DaskClient(Protocol):
    """A `distributed.Client`."""

    @property
    def submit(self) -> Callable[..., Any]: ...


FilePath = str | os.PathLike[str]
Data = FilePath | Iterable[Any] | Sized
"""Documents: a path, texts, rows, an array, a series, a frame, a table or an open file."""
Columns = str | Sequence[str]
Size = int | str
"""A number of bytes, or a text such as `4GB`."""
Keep = Literal["first", "last", "longest", "shortest"] | str | Sequence[str]
"""A keep rule, or a chain of them. The others are `max:COL`, `min:COL` and `order:COL=a,b,c`."""
Shares = str | Mapping[str, float]
"""The share of each part by its name, or a text such as `train=0.8,test=0.2`."""
EncoderSource = FilePath | TextEncoder | Callable[[list[str]], Any]
VectorSource = FilePath | Mapping[str, Any] | GensimVectors
ModelSource = Data | FittedClassifier
"""A classifier: fitted, saved as an index, or labelled rows to train one on."""
StopWords = Literal["english", "none"] | FilePath | Iterable[str]
Scheduler = Literal["local"] | str | DaskClient
Candidates = int | Literal["all"]
Ids = str | int | Iterable[Any]
"""The id of a document, or several."""
Where = str | Iterable[str] | Iterable[bool]
"""A condition such as `year>=2020`, several that must all hold, or a mask of the documents."""
Reading = Mapping[str, Any]
"""The options of reading that were given, by keyword."""


class Unset(str):
    """The default of a keyword. A method may replace it, since the user did not choose it."""


KEEP: Keep = Unset("first")
LINKAGE = cast(Linkage, Unset("direct"))
RECALL = 0.99
SEED = 1
MIX = 0.6
SIZES = "train=0.8,test=0.2"
SPLIT_RECALL = 0.999999
UNIT = "words:50"
MIN_COUNT = 2
EXAMPLES = 2
HITS = 10
MINKOWSKI_POWER = 2
FOLDS = 5
SHOWN_NEIGHBORS = 5
CANDIDATES = 100
MAX_RECORD_SIZE = "256MB"

VECTORS, RERANKING, READING, RESOURCES = "Vectors", "Re-ranking", "Reading", "Resources"
"""The headings under which `--help` lists the options that many commands share."""


class Flag(NamedTuple):
    """How the command line shows an option.

    Attributes:
        metavar: the placeholder of its value. Choices and switches need none.
        help: what it does.
        default: its default in words, where the declared default does not tell.
        section: its heading in `--help`, unless it is one of a command's own options.
        multiple: whether it may be repeated.
    """

    metavar: str | None
    help: str
    default: object = None
    section: str | None = None
    multiple: bool = False


def _option(metavar: str | None, help: str, value: Any = None, **flag: Any) -> Any:
    return field(default=value, metadata={"flag": Flag(metavar, help, **flag)})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunOptions:
    """The options of one run, unchecked. None means not given. Each command takes some of them."""

    # Matching
    method: str | None = _option("NAME", "What to compare.")
    threshold: float | None = _option(
        "0..1",
        "The least similarity of a match.",
        default="0.7; for the cosine methods 0.9; for learned 0.5",
    )
    shingle: str = _option(
        "auto|word:N|char:N",
        "What set methods such as jaccard compare. auto is word:5, but for jaccard on short texts "
        "char:5.",
        "auto",
    )
    recall: float = _option(
        "0..1", "The least chance of finding a pair that lies exactly at the threshold.", RECALL
    )
    seed: int = _option("N", "The seed of all random choices, such as hash functions.", SEED)
    linkage: Linkage = _option(
        None,
        "direct removes a row only if it matches a kept row; connected follows chains too; "
        "average goes by two clusters' mean similarity.",
        LINKAGE,
        default="direct; for learned average",
    )
    keep: Keep = _option(
        "RULE",
        "Which duplicate stays: first, last, longest, shortest, max:COL, min:COL or "
        "order:COL=a,b,c. Repeat it for further rules that break ties.",
        KEEP,
        default="first; for containment longest",
        multiple=True,
    )
    against: Data | None = _option(
        "REF",
        "Match rows against these files or this index only, not against each other.",
        multiple=True,
    )
    seen: FilePath | None = _option(
        "INDEX",
        "Also remove rows that match this index of earlier batches, and then add the kept rows to "
        "it. It is created if it is missing.",
    )
    normalize: Normalization | None = _option(
        None,
        "What counts as a difference. standard ignores case and punctuation; strict counts case "
        "and every symbol; loose also ignores accents and HTML.",
        default="standard, unless an index has its own",
    )
    conflicts: Conflicts | None = _option(
        None,
        "Whether two records stay apart if a field that both have says something else, however "
        "alike their texts.",
        default="check where docsim composed the text or guessed a part of the record; else ignore",
    )
    key: str | None = _option(
        "COL",
        "An identifier, such as a DOI. Equal keys always match and different keys never; a row "
        "without one is judged by its text.",
    )
    within: Columns | None = _option(
        "COL", "Rows match only if this column is equal. Repeat it for several.", multiple=True
    )
    decisions: Data | None = _option(
        "FILE", "A table a, b, duplicate of your own answers, which bind. learned learns from it."
    )

    # Linking
    cardinality: Cardinality | None = _option(
        None, "Whether several left rows may share a right row.", default="one-to-one"
    )
    how: How = _option(None, "left also lists the left rows that have no link.", "inner")

    # Splitting
    sizes: Shares = _option("NAME=SHARE,...", "The parts, and each one's share of the rows.", SIZES)
    stratify: str | None = _option("COL", "Give each value of this column the same shares.")

    # Trimming
    unit: str = _option(
        "words:N|paragraph|line",
        "What is cut: runs of at least N words, or whole paragraphs or lines.",
        UNIT,
    )
    min_count: int = _option("N", "Cut only what occurs at least this often in all.", MIN_COUNT)
    min_words: int | None = _option(
        "N", "Cut only paragraphs or lines of at least this many words.", default=1
    )
    drop_empty: bool = _option(None, "Leave out the rows that lose all their text.", False)

    # Exploring
    n: int | None = _option("N", "The number of topics.", default="as many as the documents form")
    model: ModelSource | None = _option(
        "TRAIN",
        "Prefer rows that this classifier is unsure of: a saved one, or labelled rows to train it "
        "on. Its training rows count as chosen. Repeat it for several files.",
        multiple=True,
    )

    # Tuning and comparing
    cluster: str | None = _option("COL", "A column in which true duplicates have one value.")
    thresholds: Iterable[float] | None = _option(
        "T,T,...", "The thresholds to try, such as 0.3,0.4,0.5."
    )
    examples: int = _option("N", "The pairs to show for each threshold.", EXAMPLES)
    corpus: Data | None = _option(
        "INPUT",
        "Take the shingle, word weights and centre from these documents or this index, as their "
        "dedupe would.",
        multiple=True,
    )

    # Searching
    like: Ids | None = _option(
        "ID", "Find documents like the one with this id. Repeat it for several.", multiple=True
    )
    unlike: Ids | None = _option(
        "ID", "Rank documents like this one lower. Repeat it for several.", multiple=True
    )
    where: Where | None = _option(
        "'COL=VALUE'",
        "Search only the documents that meet this condition; also != < <= > >=. Repeat it for "
        "several that must all hold.",
        multiple=True,
    )
    columns: Columns | None = _option(
        "A,B", "Further columns to store, for --where and for hits.", multiple=True
    )

    # Neighbours and their votes
    k: int | Literal["all", "auto"] = _option("N|all|auto", "How many neighbours vote.", "auto")
    algorithm: Algorithm = _option(
        None, "How neighbours are found. lsh, sketch and forest can miss some.", "auto"
    )
    weights: VoteWeights = _option(None, "What a vote weighs.", "auto")
    kernel: VoteKernel = _option(None, "The kernel of --weights parzen.", "gaussian")
    bandwidth: float | Literal["variable", "auto"] = _option(
        "H|variable|auto",
        "The bandwidth of --weights parzen; variable is the distance to neighbour k + 1.",
        "auto",
    )
    prototypes: bool = _option(
        None, "Keep only the training rows that STOLP needs to classify the rest.", False
    )
    precision: float | None = _option(
        "0..1", "Answer only where cross-validation expects this share of the answers to be right."
    )
    label_names: bool = _option(
        None,
        "Use each label's name as one more example. TRAIN may then be just the names: a file with "
        "one a line, or billing,delivery,returns.",
        False,
    )
    regress: bool | None = _option(None, "Predict the labels as numbers, not classes.")
    compare: str | Sequence[str] = _option(
        "METHOD,...|all", "Also score these methods. wmd is one; all is every one but that.", ()
    )
    folds: int = _option("N", "The folds of the cross-validation.", FOLDS)

    encoder: EncoderSource | None = _option(
        "NAME|PATH",
        "A sentence-embedding model, used in place of word vectors: its name on Hugging Face, "
        "such as all-MiniLM-L6-v2, which downloads it once, or its folder.",
        section=VECTORS,
    )
    vectors: VectorSource | None = _option(
        "PATH",
        "Word vectors: a word2vec, GloVe, fastText or gensim file, or a Model2Vec folder. "
        "A gensim file is a pickle, so load only one you trust.",
        default="the installed table",
        section=VECTORS,
    )
    stop_words: StopWords | None = _option(
        "english|none|FILE", "Words to leave out.", section=VECTORS
    )
    embedding_column: str | None = _option(
        "COL",
        "A column of your own document vectors, used in place of word vectors.",
        section=VECTORS,
    )
    mix: float | None = _option(
        "0..1", "The share of TF-IDF in hybrid.", default=MIX, section=VECTORS
    )
    stem: str | None = _option(
        "LANGUAGE|none",
        "How bm25 and bm25+embedding reduce words to their stems.",
        default="english",
        section=VECTORS,
    )
    metric: DocumentMetric | None = _option(
        None,
        "Rank vectors by this, and for a distance report it too.",
        default="cosine",
        section=VECTORS,
    )
    p: float = _option(
        "POWER", "The power of the metric minkowski.", MINKOWSKI_POWER, section=VECTORS
    )

    rerank: SearchReranker | None = _option(
        None,
        "Judge what the method finds by Word Mover's Distance. Best with --stop-words english.",
        section=RERANKING,
    )
    max_distance: float | None = _option(
        "0..2", "With --rerank wmd, the greatest distance of a match.", section=RERANKING
    )
    candidates: Candidates | None = _option(
        "N|all",
        "How many of the method's best hits to rerank; all is the exact search over everything.",
        default=f"{CANDIDATES}, or twice k if that is more",
        section=RERANKING,
    )
    word_weights: WordWeighting | None = _option(
        None, "With --rerank wmd, what a word weighs.", default="count", section=RERANKING
    )

    text: Columns | None = _option(
        "COL",
        "Text column, such as body or meta.body. Repeat it to join columns.",
        section=READING,
        multiple=True,
    )
    id: str | None = _option("COL", "Id column. Without one, rows count from 0.", section=READING)
    label: str | None = _option("COL", "Label column.", section=READING)
    format: str | None = _option(
        "NAME",
        "jsonl, json, csv, tsv, parquet, arrow, xlsx, txt, ris, medline, wos, bibtex, mbox, "
        "fasttext or warc: of standard input and output (else jsonl), and of files whose name "
        "does not tell. With txt, any text file is read as lines, and with files as one document.",
        section=READING,
    )
    encoding: str | None = _option(
        "NAME", "The text encoding, such as cp1252. Detected if not given.", section=READING
    )
    delimiter: str | None = _option(
        "CHAR", "The CSV separator, such as ';' or tab. Detected if not given.", section=READING
    )
    header: bool | None = _option(
        None,
        "Whether a table's first row names its columns. Without, they are 1, 2, ...",
        section=READING,
    )
    sheet: str | None = _option(
        "NAME", "The sheet of an Excel workbook. Found if not given.", section=READING
    )
    on_error: OnError | None = _option(
        None, "Stop at a bad row (the default), or skip and count it.", section=READING
    )
    skipped: FilePath | None = _option(
        "FILE",
        "A table of the rows that --on-error skip left out: place, cause, record.",
        section=READING,
    )
    max_record_size: Size | None = _option(
        "SIZE", "A larger record is a bad row.", default=MAX_RECORD_SIZE, section=READING
    )

    threads: int | None = _option(
        "N", "How many threads to use.", default="one a core", section=RESOURCES
    )
    memory: Size | None = _option(
        "SIZE",
        "Beyond this, such as 4GB, spill to disk.",
        default="half of what is free",
        section=RESOURCES,
    )
    work_dir: FilePath | None = _option(
        "DIR",
        "Spill here, and resume from here after a kill.",
        default="the temporary folder",
        section=RESOURCES,
    )
    scheduler: Scheduler | None = _option(
        "local|ADDRESS",
        "Run on Dask: a cluster started here, or the one at this address.",
        section=RESOURCES,
    )

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Collect the options among a call's arguments, such as its `locals()`."""
        return cls(**{name: plain(name, it) for name, it in arguments.items() if name in FIELDS})

    def given(self) -> dict[str, Any]:
        """Return the options that are neither None nor their default, by keyword."""
        return {name: value for name, value in vars(self).items() if _is_given(name, value)}

    @property
    def links(self) -> bool:
        """Whether the run links two tables: the input on the left, and `against` on the right."""
        return self.cardinality is not None

    @property
    def reading(self) -> Reading:
        """The options of reading that were given."""
        return reading_among(vars(self))


FIELDS = {declared.name: declared for declared in fields(RunOptions)}
FLAGS: dict[str, Flag] = {name: declared.metadata["flag"] for name, declared in FIELDS.items()}
READING_OPTIONS = tuple(name for name, flag in FLAGS.items() if flag.section == READING)

_PAGE_NAME = re.compile(r".*\.html?(\.\w+)?|-|/dev/.+", re.IGNORECASE | re.DOTALL)
_PLAIN_ON_WINDOWS = re.compile(r"[\w.:/\\=+-]+")


def reading_among(arguments: Mapping[str, Any]) -> Reading:
    """Return the options of reading that are given among a call's arguments, in declared order."""
    given = (name for name in READING_OPTIONS if arguments.get(name) is not None)
    return {name: plain(name, arguments[name]) for name in given}


def alternatives(annotation: Any) -> Iterator[Any]:
    """Yield the types in a union, and the strings of its literals."""
    if get_origin(annotation) in (Union, UnionType, Literal):
        for member in get_args(annotation):
            yield from alternatives(member)
    else:
        yield annotation


def plain(name: str, value: Any) -> Any:
    """Return an option's value in Python's own types, or raise if it has the wrong shape.

    Fractions and NumPy's scalars become numbers, and an array of names a list. Several values
    are refused where one is declared. Ranges and choices are checked where they are used.
    """
    if value is None or isinstance(value, str):
        return value
    kinds = {kind for kind in alternatives(FIELDS[name].type) if not isinstance(kind, str)}
    kinds -= {type(None), str, int, float, bool}
    if kinds == {os.PathLike[str]}:
        _require_path(name, value)
    if kinds - {Sequence[str]}:
        return value
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    # A tuple may be the name of a pandas column.
    is_many = isinstance(value, Sized) and not isinstance(value, str | bytes | tuple)
    if is_many and not kinds:
        need, remedy = "one value", ""
        if FLAGS[name].metavar == "COL":
            need = "the name of a column"
            remedy = ' Pass values beside the texts, as in {"text": texts, "COL": values}.'
        raise UsageError(f"{option_named(name)} takes {need}; got {described(value)}.{remedy}")
    return value.tolist() if is_many and hasattr(value, "tolist") else value


def _require_path(name: str, value: object) -> None:
    if not isinstance(value, str | os.PathLike | None):
        raise UsageError(f"{option_named(name)} takes a path; got {described(value)}.")


def _is_given(name: str, value: Any) -> bool:
    default = FIELDS[name].default
    return value is not None and not (type(value) is type(default) and value == default)


def require_page_name(path: FilePath | None) -> None:
    """Refuse a report's name that a browser would not open, and that may be a data file's."""
    _require_path("report", path)
    if path is not None and not _PAGE_NAME.fullmatch(os.fspath(path)):
        raise UsageError(f"{path}: a report is a web page, so end its name in .html.")


def flag_of(keyword: str) -> str:
    """Return an option's flag, such as `--work-dir` for `work_dir`. A flag stays as it is."""
    if keyword.startswith("-"):
        return keyword
    return f"-{keyword}" if keyword in ("k", "n") else f"--{keyword.replace('_', '-')}"


def as_words(options: Mapping[str, Any], inputs: Iterable[str] = ()) -> list[str]:
    """Spell inputs and then options as a command's arguments. Options that are None are left out.

    >>> as_words({"text": ["a", "b"], "header": False, "seed": None}, ["-odd.csv"])
    ['./-odd.csv', '--text', 'a', '--text', 'b', '--no-header']
    """
    words = [f"./{name}" if name.startswith("-") and name != "-" else name for name in inputs]
    for keyword, value in options.items():
        flag = flag_of(keyword)
        if keyword == "delimiter" and value == "\t":
            words += [flag, "tab"]
        elif isinstance(value, bool):
            words.append(flag if value else flag.replace("--", "--no-", 1))
        elif value is not None:
            for item in value if isinstance(value, list | tuple) else [value]:
                words += [flag, os.fspath(item) if isinstance(item, os.PathLike) else str(item)]
    return words


def for_call(options: Mapping[str, Any]) -> str:
    """Spell options as the keywords of a Python call."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def for_shell(words: Sequence[str]) -> str:
    """Join a command's words into one line, quoted for this system's shell."""
    if os.name != "nt":
        return " ".join(map(_for_posix, words))
    return " ".join(word if _PLAIN_ON_WINDOWS.fullmatch(word) else _quoted(word) for word in words)


def _for_posix(word: str) -> str:
    r"""Quote a word for any POSIX shell. `printf` spells what a terminal must not be sent.

    >>> print(_for_posix("a\tb"))
    "$(printf 'a\011b')"
    """
    body = word.rstrip("\n")  # a shell would drop these from the output of `printf`
    if printable(body) == body and "\n" not in body:
        return shlex.quote(word)
    spelled = "".join(
        it if it.isprintable() and it not in "%\\'\"`!-" else _in_octal(it) for it in body
    )
    return f"\"$(printf '{spelled}')\"" + (f"'{word[len(body) :]}'" if word != body else "")


def _in_octal(character: str) -> str:
    is_raw_byte = "\udc80" <= character <= "\udcff"  # of a file's name that is not UTF-8
    encoded = character.encode(errors="surrogateescape" if is_raw_byte else "surrogatepass")
    return "".join(f"\\{byte:03o}" for byte in encoded)


def _quoted(word: str) -> str:
    """Put a word in double quotes. Windows takes backslashes before a quote for escapes."""
    return '"' + re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", word) + '"'
