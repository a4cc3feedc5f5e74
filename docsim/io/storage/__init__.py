"""Where an input's bytes are: `files`, `pipes`, `remote` stores, `archives` and `folders`."""
