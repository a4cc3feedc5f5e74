"""Nearest-neighbour prediction: votes, the choice of settings, estimators and evaluation.

A `Lesson` holds labelled rows and the user's `Options`. Its `Training` chooses the open `Settings`
and gives a `Model`, which turns new `Examples` into `Ballots`, and those become `Predictions`.

    Entry points         estimators, estimator_inputs; evaluation, suspects, scores, results
    What goes in         options, examples, labelled; lesson, which also opens and saves indexes
    The model            model, predictions, prototypes
    Choosing settings    choosing, view_shares, leave_one_out
    Texts as points      spaces, views, term_weights
    Finding the voters   finder
    Weighing the votes   voting, ridge, ridge_matrix
    Counting them        targets
"""
