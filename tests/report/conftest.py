import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

OFFLINE = ["gpu", "quic", "background-networking", "component-update", "sync"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no chromium on PATH.")
    with sync_playwright() as playwright:
        flags = [f"--disable-{feature}" for feature in OFFLINE]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser):
    """Open a file. The test fails if it logs anything, or requests anything else."""
    page, events, visited = browser.new_page(offline=True), [], []
    page.set_default_timeout(20_000)
    for kind in ("console", "pageerror"):
        page.on(kind, events.append)
    page.on("request", lambda request: events.append(request.url))

    def open_file(path):
        visited.append(Path(path).absolute().as_uri())
        page.goto(visited[-1])
        return page

    yield open_file
    assert page.evaluate("window.ran") is None
    page.close()
    assert events == visited
