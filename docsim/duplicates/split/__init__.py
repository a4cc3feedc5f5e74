"""`split`: parts of a corpus, such as train and test, with no matching pair across two."""
