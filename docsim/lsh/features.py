"""Hash bits as features for scikit-learn."""

from copy import deepcopy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from docsim.core.arrays import Array
from docsim.lsh.family import Family, hash_bits
from docsim.lsh.hyperplane import Hyperplane
from docsim.lsh.inputs import Matrix
from docsim.lsh.minhash import MinHash


class HashFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A transformer from vectors to one 0-or-1 feature a hash. Near vectors differ in few.

    Args:
        family: any hash family; `Hyperplane(256)` if left out. One that learns is fitted, as a
            copy. Where codes are not bits, a feature is a random bit of the code.

    >>> HashFeatures(Hyperplane(8)).fit_transform([[1, 0], [0, 1], [2, 0]]).shape
    (3, 8)
    """

    def __init__(self, family: Family | None = None) -> None:
        self.family = family

    def fit(self, X: Matrix, y: object = None) -> Self:
        """Record the columns of `X`, an array or sparse matrix, and fit the family if it learns."""
        X = validate_data(self, X, accept_sparse="csr")
        self.family_: Any = Hyperplane(256) if self.family is None else deepcopy(self.family)
        if hasattr(self.family_, "fit"):
            self.family_.fit(X)
        self._n_features_out = self.family_.hashes
        return self

    def transform(self, X: Matrix) -> Array:
        """Return the hash bits of `X`, as float32 of shape (vectors, hashes)."""
        check_is_fitted(self)
        vectors = validate_data(self, X, accept_sparse="csr", reset=False)
        # MinHash would take the numbers in a dense row for a set's elements.
        items = vectors != 0 if isinstance(self.family_, MinHash) else vectors
        return hash_bits(self.family_, items).astype(np.float32)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
