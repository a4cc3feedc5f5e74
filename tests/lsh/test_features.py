import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import make_blobs
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from docsim.lsh import HashFeatures, LearnedHyperplane, MinHash, PStable


def test_scikit_learns_own_checks():
    check_estimator(HashFeatures(), on_skip=None)


@pytest.mark.parametrize("family", [None, LearnedHyperplane(16), PStable(128, width=20)])
def test_bits_serve_as_features_for_knn(family):
    X, y = make_blobs(150, n_features=10, random_state=0)
    model = make_pipeline(HashFeatures(family), KNeighborsClassifier(metric="hamming"))
    assert cross_val_score(model, X, y, cv=2).mean() > 0.95


def test_minhash_takes_the_non_zero_columns_dense_or_sparse():
    counts = np.array([[2, 0, 1], [7, 0, 3], [0, 1, 0]])
    features = HashFeatures(MinHash(32)).fit(counts)
    bits = features.transform(counts)
    assert bits[0].tolist() == bits[1].tolist() != bits[2].tolist()
    assert np.array_equal(features.transform(scipy.sparse.csr_array(counts)), bits)
    assert len(features.get_feature_names_out()) == 32
