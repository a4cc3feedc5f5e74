"""The file formats. Each is a module that opens, reads and copies out its own records.

`table` lists the formats, and `detection` chooses one for a file. A format's module has:

- `open_source(opening)`, which returns the `Source` that reads the file. The source's `copy_out`
  writes kept records with the bytes that they came with.
- `write_records(file, format, kept)`, which converts the kept records that could not be copied.
- `write_tables(file, format, schema, tables)`, if the format can hold any table of results.

`source` has the protocol that all readers follow. `streams`, `record_files` and `arrow` are the
bases of the text, multi-line and columnar formats. `documents` and `objects` read whole files and
Python objects.
"""
