"""The file formats. Each is a row of `table`, and a module that reads and writes its records.

`detection` chooses a file's format by the names and patterns in `table`. A format's module has:

- `open_source(opening)`, which returns the `Source` that reads the file. The source's `copy_out`
  writes kept records with the bytes that they came with.
- `write_records(file, format, kept)`, which writes the kept records that `copy_out` declined.
- `write_tables(file, format, schema, tables)`, if its kind is "table". It writes results.

`source` has the protocol that all readers follow. `streams`, `record_files` and `arrow` are the
bases of the text, multi-line and columnar formats. `documents` and `objects` read whole files and
Python objects. `warc` has its parts in `warc_records` and `warc_text`. `office` and
`excel_cells` call native libraries, and so run within the limits of `isolation`.
"""
