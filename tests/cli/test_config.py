"""`--config`, and the `--json` summary that repeats a run."""

import json
from pathlib import Path

import pytest

import docsim
from docsim.cli.app import app
from tests.servers import web_server
from tests.texts import SAMPLE, read_jsonl, write_jsonl


def summary_of(cli, *arguments):
    return json.loads(cli(*arguments, "--json").stdout)


@pytest.fixture
def config(cli):
    write_jsonl("a.jsonl", read_jsonl(SAMPLE))
    return Path("docsim.toml").write_text


def test_a_command_takes_its_own_table_and_flags_overrule_it(cli, config):
    config("""
        [dedupe]
        inputs = ["a.jsonl"]
        output = "-odd.csv"
        threshold = 0.9
        keep = ["order:label=billing", "longest"]
        max-record-size = "1MB"
        header = false
        stream = false

        [split]
        sizes = { a = 0.5, b = 0.5 }

        [index.build]
        method = "bm25"

        [tune]
        thresholds = [0.5, 0.9]
    """)
    flags = ["--threshold", "0.9", "--keep", "order:label=billing", "--keep", "longest"]
    flags += ["--max-record-size", "1MB", "--no-header", "-o", "-odd.csv"]
    typed = summary_of(cli, "dedupe", "a.jsonl", *flags)
    assert summary_of(cli, "dedupe", "--config", "docsim.toml") | {"seconds": 0} == typed | {
        "seconds": 0
    }
    over = summary_of(cli, "dedupe", SAMPLE, "--keep", "last", "--header", "--config=docsim.toml")
    changed = {"inputs": [str(SAMPLE)], "keep": ["last"], "header": True}
    assert over["settings"] == typed["settings"] | changed
    with_config = "a.jsonl", "--config", "docsim.toml"
    assert summary_of(cli, "split", *with_config)["parts"] == {"a": 163, "b": 163}
    assert summary_of(cli, "index", "build", *with_config, "-o", "x.docsim")["method"] == "bm25"
    assert len(summary_of(cli, "tune", *with_config)["levels"]) == 2
    assert "has no table [pairs]" in cli("pairs", *with_config).stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[dedupe]\ntreshold = 1", "dedupe has no option 'treshold'. Did you mean threshold?"),
        ("[dedup]\nthreshold = 1", "'dedup' is not the table of a command"),
        ("threshold = 1", "below a line such as [dedupe]"),
        ("dedupe = 1", "'dedupe' is not the table of a command"),
        ("[dedupe]\nthreshold = ", "line 2"),
        ("[dedupe]\nthreshold = true", "threshold must be a number or a text; got true"),
        ("[dedupe]\nthreshold = [0.5, 0.6]", "threshold takes one value"),
        ("[dedupe]\nthreshold = 'high'", "docsim.toml: threshold: 'high' is not a valid float"),
        ("[dedupe]\nstream = 'yes'", "stream must be true or false"),
        ("[dedupe]\nconfig = 'other.toml'", "no option 'config'"),
        ('{"settings": ', "neither TOML nor a --json summary"),
        ('{"kept": 3}', "is a summary without settings"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name(cli, config, content, message):
    config(content)
    error = cli("dedupe", "a.jsonl", "--config", "docsim.toml", code=2).stderr
    assert message in error
    assert "docsim.toml" in error


def test_a_missing_file_is_refused_and_none_is_read_unasked(cli, config):
    config("[dedupe]\nthreshold = 0.9")
    assert "cannot be read" in cli("dedupe", "a.jsonl", "--config", "x.toml", code=2).stderr
    assert summary_of(cli, "dedupe", "a.jsonl")["threshold"] == 0.7


@pytest.mark.parametrize(
    "command",
    [
        "dedupe a.jsonl -o out/kept.csv --annotate out/all.jsonl --seed 7 --keep max:n --keep last",
        "dedupe a.jsonl -o out/kept.jsonl --method containment --text text --text label",
        "dedupe a.jsonl -o out/kept.jsonl --method learned --within label",
        "dedupe a.jsonl -o out/kept.jsonl --method exact --against b.jsonl",
        "dedupe a.jsonl -o out/kept.jsonl --method tfidf --rerank wmd --max-distance 0.3",
        "dedupe a.jsonl -o out/kept.jsonl --stream",
        "pairs a.jsonl -o out/pairs.csv --normalize strict",
        "link a.jsonl b.jsonl -o out/links.csv --how left",
        "split a.jsonl -o out --stratify label --seed 3",
        "trim a.jsonl -o out/trimmed.jsonl --unit words:8 --drop-empty",
        "sample a.jsonl -n 5 -o out/sample.jsonl --method tfidf",
        "topics a.jsonl -n 3 -o out/topics.csv --method tfidf",
        "explore a.jsonl -n 3 -o out/map.csv --method tfidf",
        "classify a.jsonl b.jsonl -o out/labels.csv --method tfidf -k 3",
        "search a.jsonl card -o out/hits.csv --method bm25 -k 2",
    ],
)
def test_a_summary_repeats_its_run(cli, command):
    rows = [row | {"n": at % 5} for at, row in enumerate(read_jsonl(SAMPLE))]
    write_jsonl("a.jsonl", rows)
    write_jsonl("b.jsonl", rows[:20])
    Path("out").mkdir()

    def outputs():
        return {path: (path.read_bytes(), path.unlink()) for path in list(Path("out").iterdir())}

    name = command.split()[0]
    first, written = summary_of(cli, *command.split()), outputs()
    Path("run.json").write_text(json.dumps(first))
    assert summary_of(cli, name, "--config", "run.json") | {"seconds": 0} == first | {"seconds": 0}
    assert outputs() == written != {}
    assert first["version"] == docsim.__version__
    assert len(first["settings"]) == len(app.get_command(None, name).params) - 2  # --json, --config


def test_a_summary_has_the_defaults_in_force_and_no_secret(cli, monkeypatch):
    with web_server(monkeypatch) as site:
        site.files["a.jsonl"] = SAMPLE.read_bytes()
        url = f"{site.url.rstrip('/')}/a.jsonl"
        summary = summary_of(cli, "dedupe", f"{url}?token=hush", "--method", "containment")
    assert "hush" not in json.dumps(summary)
    settings = summary["settings"]
    assert settings["inputs"] == [url]
    chosen = {"keep": ["longest"], "threshold": 0.7, "shingle": "word:5", "recall": 0.99, "seed": 1}
    assert settings.items() >= chosen.items()


def test_another_method_gets_its_own_defaults(cli, config):
    config(json.dumps(summary_of(cli, "dedupe", "a.jsonl", "--seed", "5")))
    again = summary_of(cli, "dedupe", "--config", "docsim.toml", "--method", "tfidf")
    assert (again["threshold"], again["settings"]["seed"]) == (0.9, 5)


def test_another_version_is_named(cli, config):
    config(json.dumps({"version": "0.0.1", "settings": {"inputs": ["a.jsonl"]}}))
    assert "is from docsim 0.0.1" in cli("dedupe", "--config", "docsim.toml").stderr


def test_the_next_command_of_a_report_needs_no_file(cli, config):
    config("[dedupe]\nthreshold = 0.8\nreport = 'report.html'")
    cli("dedupe", "a.jsonl", "--config", "docsim.toml")
    page = Path("report.html").read_text()
    assert "docsim dedupe a.jsonl --report report.html --threshold 0.8 --decisions" in page
