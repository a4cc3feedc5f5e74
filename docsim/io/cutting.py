"""Trimming the text field of a corpus's records, which keep all their other bytes."""

from collections.abc import Iterator
from os import PathLike

import pyarrow as pa

from docsim.core.resources import ordered_map
from docsim.errors import UsageError
from docsim.io.columns.conversations import holds_encoded_turns
from docsim.io.columns.fields import LISTS, Field, Selector, field_name
from docsim.io.corpus import Corpus
from docsim.io.formats.conversion import FormulaGuard, looks_like_formula
from docsim.io.formats.cuts import ONE_FIELD, TextCuts, can_be_cut, not_plain
from docsim.io.formats.documents import is_plain_text
from docsim.io.formats.source import Records, Source
from docsim.io.formats.table import RECORD_FORMATS
from docsim.io.outputs import Outputs


def text_field(corpus: Corpus) -> Field:
    """Return the first input's text field, or raise if any input's text is not one plain field."""
    shards = corpus.whole_shards()
    for shard in (shard for shard in shards if shard.column_names):
        selection, source = shard.selection, shard.source
        field, *others = selection.sampled_texts
        if others:
            names = ", ".join(repr(field_name(it)) for it in selection.sampled_texts)
            raise UsageError(
                f"{source.name}: trim cuts inside one text a row, but this text is put together "
                f"from {names}. {ONE_FIELD} To trim several fields, run once for each."
            )
        if source.composes_text and field == ("text",):
            raise UsageError(
                f"{source.name}: the text of these records is put together from several fields. "
                "Name one with `--text`, such as abstract, or body for mail."
            )
        if source.files and field != ("text",):
            raise UsageError(f"{source.name}: only the files' text can be cut. Leave `--text` out.")
        if selection.whole or not _is_plain(source, field):
            raise UsageError(f"{source.name}: {not_plain(field)}")
    return shards[0].selection.texts[0]


def require_cut_fits(outputs: Outputs, path: str | PathLike[str], corpus: Corpus) -> None:
    """Raise if an output would have to put a trimmed text back where it was extracted from."""
    is_folder = outputs.is_folder(path)
    format = None if is_folder else outputs.format_of_kept(str(path), corpus, added=False)
    for source in (shard.source for shard in corpus.whole_shards()):
        name = None
        if source.files and is_folder:
            name = next((file.name for file in source.files if not is_plain_text(file)), None)
        elif source.text_is_extracted and (is_folder or format in ("txt", *RECORD_FORMATS)):
            name = source.name
        if name:
            raise UsageError(
                f"{name}: its text can be read, but not cut in place. Write a table of the trimmed "
                "texts instead, such as trimmed.jsonl."
            )


def cut_blocks(
    corpus: Corpus, cuts: TextCuts, outputs: Outputs, path: str | PathLike[str]
) -> Iterator[Records]:
    """Return the records for an output, with the cuts made. Rows are counted through the corpus.

    In CSV and TSV, a text that the cuts would turn into a formula gets a leading apostrophe.
    """
    shards, formulas = {id(it.source): it for it in corpus.whole_shards()}, FormulaGuard()
    is_folder = outputs.is_folder(path)
    format = None if is_folder else outputs.format_of_kept(str(path), corpus, added=False)

    def numbered() -> Iterator[tuple[Records, TextCuts]]:
        row = 0
        for records in corpus.records():
            yield records, cuts.between(row, row + len(records))
            row += len(records)

    def cut(block: tuple[Records, TextCuts]) -> Records:
        records, own = block
        if not len(own.rows):
            return records
        selection = shards[id(records.source)].selection
        if (format or records.source.format) in ("csv", "tsv"):
            texts = records.parse(selection).texts[0]
            own = own._replace(guarded=frozenset(_new_formulas(texts, own, formulas)))
        return records.trimmed(selection.texts[0], own)

    return ordered_map(cut, numbered(), corpus.threads)


def _new_formulas(texts: pa.Array, cuts: TextCuts, formulas: FormulaGuard) -> Iterator[int]:
    """Yield the rows that look like formulas after their cuts, but for those that began so."""
    for row, own in cuts.by_row():
        text = texts[row].as_py()
        if not looks_like_formula(text[: own.spans[0][0]]):
            rest = own.apply(text).lstrip('"')  # a file without quoting would leave that bare
            if formulas.cell(rest) != rest:
                yield row


def _is_plain(source: Source, field: Field) -> bool:
    """Return whether a field holds plain text, and not turns, lists or objects."""
    if any(isinstance(step, Selector) for step in field):
        return False
    values = (source.sample() or {}).get(field, ())
    if holds_encoded_turns(values):  # a cut would break the JSON that spells them
        return False
    if (schema := source.schema()) is None:
        return not any(isinstance(it, LISTS) for it in values)
    type = pa.struct(list(schema))
    for key in field:
        if not pa.types.is_struct(type) or type.get_field_index(key) < 0:
            return source.text_is_extracted
        type = type.field(key).type
    return can_be_cut(type)
