"""Which fields of a record are its text, id and label, and how their values are read.

A reader gives a `Sample` of an input's first records. `fields` defines it, and recognises a field
by its name and values. `selection` turns the sample and the user's options into a `Selection`,
with the help of `conversations` for chats and instruction data. `bookkeeping` says which fields
are no `content`. `ids` and `labels` join and check those columns; `headers` finds a header row.
"""
