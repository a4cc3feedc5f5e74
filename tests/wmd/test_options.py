import click
import pytest
from click.testing import CliRunner

from docsim.cli.flags import RERANK, flags
from docsim.errors import UsageError
from docsim.methods import Reranking


@pytest.mark.parametrize(
    ("candidates", "k", "expected"),
    [(None, 10, 100), (None, 80, 160), (10, 10, 10), ("all", 5, None)],
)
def test_the_length_of_the_shortlist(candidates, k, expected):
    assert Reranking.of("wmd", candidates).shortlist(k) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("bm25",), "rerank must be one of wmd"),
        ((None, 50), "`candidates=` applies only"),
        ((None, None, "tfidf"), "`word_weights=` applies only"),
        (("wmd", None, "idf"), "count, tfidf"),
        (("wmd", 5), "5 candidates cannot give 10 hits"),
        *((("wmd", bad), "at least 1, or all") for bad in (0, -3, 2.5, True, "many")),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        Reranking.of(*options).shortlist(10)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", None),
        ("--rerank wmd --candidates 30", Reranking(30, "count")),
        ("--rerank wmd --candidates all --word-weights tfidf", Reranking("all", "tfidf")),
    ],
)
def test_the_command_line_gives_the_same_values(arguments, expected):
    command = click.command("any")(flags(*RERANK)(lambda **options: Reranking.of(**options)))
    result = CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False)
    assert result.return_value == expected
