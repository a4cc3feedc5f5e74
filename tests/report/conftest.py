import pytest

import docsim
from tests.texts import SAMPLE


@pytest.fixture(scope="session")
def evaluation():
    with pytest.warns(docsim.DocsimWarning, match="No neighbour votes"):
        return docsim.evaluate(SAMPLE, method="tfidf", k=3, weights="uniform", folds=2)
