import gc

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import docsim
from docsim.cli.app import app
from docsim.cli.terminal import Terminal
from tests.texts import SAMPLE

# Seeded, and with no deadline, since a first example may wait for compilation.
settings.register_profile(
    "docsim",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("docsim")


def pytest_itemcollected(item):
    """Mark the tests whose fixtures or flags start a browser, a cluster or an object store."""
    cases = item.callspec.params.values() if hasattr(item, "callspec") else ()
    has_cluster = any(isinstance(case, list) and "--scheduler" in map(str, case) for case in cases)
    if has_cluster or {"browser", "client", "storage"} & set(getattr(item, "fixturenames", ())):
        item.add_marker("integration")


def pytest_collection_finish():
    """Spare the garbage collector the modules and the thousands of tests, which all stay."""
    gc.freeze()
    gc.set_threshold(50_000)


class SilentOnCompiling(Terminal):
    """Whether a kernel is cached depends on the tests that ran before."""

    def compiling(self, signature, *, will_be_cached):
        pass


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run `docsim ...` in this process, in an empty folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0, stdin=None):
        words, terminal = list(map(str, arguments)), SilentOnCompiling()
        result = CliRunner().invoke(app, words, stdin, catch_exceptions=False, obj=terminal)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def evaluation():
    with pytest.warns(docsim.DocsimWarning, match="No neighbour votes"):
        return docsim.evaluate(SAMPLE, method="tfidf", k=3, weights="uniform", folds=2)


@pytest.fixture(scope="session", autouse=True)
def _own_encoder_cache(tmp_path_factory):
    """No test, nor a process that it starts, touches the user's cache of vectors."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOCSIM_ENCODER_CACHE", str(tmp_path_factory.mktemp("vectors")))
        yield


@pytest.fixture
def storage(monkeypatch):
    """A bucket `corpus` on loopback, which is all that this process and its children know."""
    from tests.servers import object_store

    with object_store(monkeypatch) as system:
        yield system
