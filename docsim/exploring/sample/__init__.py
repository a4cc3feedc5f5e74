"""`sample`: the rows that cover a corpus, given those that are labelled already."""
