"""k-nearest-neighbour classification and regression.

A `TrainingSet` holds labelled rows and the user's `Options`. Its `Trainer` selects the open
`Hyperparameters` and fits a `Model`. For new `Instances` the model finds neighbours and gives their
`NeighborWeights`, which its `Targets` turn into `Predictions`.

The entry points are in `estimators` and `api`.
"""
