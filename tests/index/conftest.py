import json
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def messages():
    """The rows of the sample corpus, with their id, text and label."""
    lines = (Path(__file__).parents[2] / "corpora" / "sample.jsonl").read_bytes().splitlines()
    return [{name: row[name] for name in ("id", "text", "label")} for row in map(json.loads, lines)]
