"""`dedupe --seen`: the index of earlier batches, which a run reads and then extends.

The outputs are put in place first and the index last, so a kill between them loses nothing. The
index notes each batch that it gets. If one comes again, or has grown, its own documents are set
aside, so it is never lost as a duplicate of itself.
"""
