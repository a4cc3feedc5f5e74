"""The documents of an index, whatever its method: texts, ids, labels, columns and digests."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.lazy import Caching, lazy
from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.index.blocks import TextBlock, batches, with_block
from docsim.index.segments import Segments, take_across
from docsim.io import Documents, take
from docsim.io.arrow import as_text, as_type, number_array
from docsim.io.columns.fields import is_own
from docsim.io.columns.selection import ColumnNames
from docsim.lsh.banding import Bands, Digests
from docsim.lsh.minhash import JaccardDigester, plan_jaccard_bands
from docsim.methods import METHODS
from docsim.options import RECALL
from docsim.text.hashes import AUTO_SAMPLE, Shingle, choose_shingle, parse_shingle, shingle_for
from docsim.text.rules import TextRules
from docsim.vectors.state import State, pack_strings, prefixed, section, unpack_strings

_HASH_SCHEME = "affine32"


@dataclass(eq=False)
class Collection(Caching):
    """The documents of an index. A change makes a new collection, so a failed one harms nothing.

    The documents are held in blocks and segments, which are joined only when a whole column is
    asked for. So adding, saving, matching and looking up need not read the other documents.
    """

    blocks: tuple[TextBlock, ...] = field(repr=False)
    segments: Segments
    has_ids: bool  # if not, the ids are row numbers
    rows_seen: int  # counts removed rows too, so that no row number is given twice
    digester: JaccardDigester
    auto_shingle: bool
    named: ColumnNames  # the columns named in the build, which later inputs are read by
    threads: int | None
    _not_blank: int | None = None  # the number of documents that are not blank, once counted
    column_names: tuple[str, ...] = ()  # of the further columns
    ids_mislead: bool = False  # whether the ids are positions in a frame with other numbers

    @staticmethod
    def of(
        documents: Documents,
        shingle: Shingle | None,
        seed: int,
        threads: int | None,
        rules: TextRules,
        columns: Sequence[str] = (),
    ) -> "Collection":
        """Make the collection of a new index. A `shingle` of None is chosen from the texts.

        `columns` names those of the documents' further columns that are to be stored.
        """
        texts = _without_nulls(documents.texts)
        bands = plan_jaccard_bands(METHODS["jaccard"].threshold, RECALL)  # for a default dedupe
        shingle_in_use = shingle or choose_shingle(batches(texts), rules)
        digester = JaccardDigester(shingle_in_use, bands, seed, rules)
        return Collection(
            (TextBlock(texts, digester, threads),),
            Segments.of(documents.ids, documents.labels, [documents.columns[it] for it in columns]),
            documents.has_ids,
            len(texts),
            digester,
            shingle is None,
            documents.named,
            threads,
            column_names=tuple(columns),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "texts" in state:  # a pickle of the first release
            digests = state.pop("_digests", None)
            state["_text_parts"] = (state.pop("texts"),)
            state["_digest_parts"] = () if digests is None else (digests,)
            state["segments"] = Segments.of(state.pop("ids"), state.pop("labels"))
        if "_text_parts" in state:  # a pickle from before there were blocks
            texts = pa.concat_arrays(state.pop("_text_parts"))
            state["blocks"] = (TextBlock(texts, state["digester"], state["threads"]),)
            if parts := state.pop("_digest_parts"):
                state["blocks"][0].with_digests(Digests.concatenate(parts))
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.segments)

    @lazy
    def texts(self) -> pa.Array:
        parts = [block.texts for block in self.blocks]
        return pa.concat_arrays(parts) if len(parts) > 1 else parts[0]

    @property
    def ids(self) -> pa.Array:
        return self.segments.whole.ids

    @property
    def labels(self) -> pa.Array | None:
        return self.segments.whole.labels

    @property
    def columns(self) -> dict[str, pa.Array]:
        """The further columns that are stored, by name."""
        return dict(zip(self.column_names, self.segments.whole.columns, strict=True))

    @property
    def user_columns(self) -> list[str]:
        """The names of the further columns, but for those that are stored for docsim's own use."""
        return [name for name in self.column_names if not is_own(name)]

    @property
    def rules(self) -> TextRules:
        return self.digester.rules

    @lazy
    def digests(self) -> Digests:
        """The documents' digests, made on first use. Searching an unsaved index may need none."""
        parts = [block.digests for block in self.blocks]
        return Digests.concatenate(parts) if len(parts) > 1 else parts[0]

    @property
    def not_blank(self) -> int:
        if self._not_blank is None:
            self._not_blank = sum(map(_count_not_blank, self.blocks))
        return self._not_blank

    def plus(self, new: Documents) -> "Collection":
        texts, ids = _without_nulls(new.texts), new.ids if new.has_ids else self._new_ids(len(new))
        columns = [new.columns.get(name, pa.nulls(len(new))) for name in self.column_names]
        segments = self.segments.plus(ids, new.labels, columns)
        block = TextBlock(texts, self.digester, self.threads)
        label = self.named.label if self.segments.has_labels else new.named.label
        return replace(
            self,
            blocks=with_block(self.blocks, block),
            segments=segments,
            named=self.named._replace(label=label),
            has_ids=self.has_ids or new.has_ids,
            rows_seen=self.rows_seen + len(new),
            _not_blank=self.not_blank + _count_not_blank(block),
        )

    def take(self, rows: Array) -> "Collection":
        labels = None if self.labels is None else take(self.labels, rows)
        columns = [take(column, rows) for column in self.columns.values()]
        block = TextBlock(take(self.texts, rows), self.digester, self.threads)
        return replace(
            self,
            blocks=(block.with_digests(Digests(*(array[rows] for array in self.digests))),),
            segments=Segments.of(take(self.ids, rows), labels, columns),
            _not_blank=None,
        )

    def with_auto_shingle(self, before: "Collection", *, only_added: bool) -> "Collection":
        """Choose an `auto` shingle again after a change, as a fresh build would."""
        if not self.auto_shingle or (only_added and before.not_blank >= AUTO_SAMPLE):
            return self
        if only_added:
            new = shingle_for(np.concatenate([block.lengths for block in self.blocks]))
        else:
            new = choose_shingle(batches(self.texts), self.rules)
        if new == (old := self.digester.shingle):
            return self
        if before.not_blank and self.not_blank:
            warn(
                f"The typical document has changed in length, so the shingle auto now means {new}, "
                f"not {old}. To keep one shingle for good, name it when building."
            )
        return self.with_shingle(new)

    def with_rules(self, normalize: str | None) -> "Collection":
        """Return the collection under the text rules named by `normalize`, if any."""
        rules = self.rules.unless(normalize)
        if rules != self.rules:
            warn(
                f"The index was built under the {self.rules.normalize} text rules, so for "
                f"`--normalize {normalize}` its texts are hashed again. To save that time, build "
                "it with the same option."
            )
        return self.with_digester(replace(self.digester, rules=rules))

    def with_shingle(self, shingle: Shingle) -> "Collection":
        return self.with_digester(replace(self.digester, shingle=shingle))

    def with_digester(self, digester: JaccardDigester) -> "Collection":
        """Return the collection with other hash settings. Its texts will be hashed again."""
        if digester == self.digester:
            return self
        blocks = (TextBlock(self.texts, digester, self.threads),)
        return replace(self, blocks=blocks, digester=digester, _not_blank=None)

    def find(self, ids: Iterable[Any], *, required: str | None) -> Array:
        """Return the ascending positions of the documents with these ids, compared as text.

        If the ids are `required` and any is absent, raise an error that ends with those words.
        """
        wanted = dict.fromkeys(as_text(id) for id in ids if id is not None)
        found = self.segments.find(wanted) if wanted else {}
        present = set(found.values())
        if required and (absent := [id for id in wanted if id not in present]):
            shown = ", ".join(repr(id[:40]) for id in absent[:5])
            raise DataError(
                f"The index has no document with {len(absent):,} of these ids ({shown}"
                f"{', ...' if len(absent) > 5 else ''}). {required}"
            )
        return np.array(sorted(found), np.int64)

    @property
    def all_columns(self) -> dict[str, pa.Array]:
        """The columns `id`, any `label`, the further ones and `text`, by name."""
        further = {name: column for name, column in self.columns.items() if not is_own(name)}
        columns = {"id": self.ids, "label": self.labels, **further, "text": self.texts}
        return {name: column for name, column in columns.items() if column is not None}

    def records(self, positions: Array, *, with_text: bool = True) -> dict[str, pa.Array]:
        """Return the `id`, any `label`, the further columns and the `text` of some documents.

        Unless `with_text`, the label and the text are left out.
        """
        some = self.segments.take(positions, with_labels=with_text)
        columns = {"id": some.ids} | ({} if some.labels is None else {"label": some.labels})
        further = zip(self.column_names, some.columns, strict=True)
        columns |= {name: column for name, column in further if not is_own(name)}
        if with_text:
            columns["text"] = take_across([block.texts for block in self.blocks], positions)
        return columns

    def state(self) -> State:
        arrays = pack_strings("texts", self.texts) | prefixed("digests", self.digests._asdict())
        segments = self.segments.state()
        return State(self._settings() | segments.settings, arrays | segments.arrays)

    def state_since(self, saved: dict[str, Any]) -> State:
        """Return the settings, and only the rows and segments added since the manifest `saved`."""
        count = len(self) - saved["documents"]
        texts = _last_rows([block.texts for block in self.blocks], count)
        arrays = pack_strings("texts", pa.concat_arrays(texts))
        earlier_bytes = saved["arrays"]["texts.bytes"]["shape"][0]
        arrays["texts.offsets"] = arrays["texts.offsets"][1:] + earlier_bytes
        for name in Digests._fields:
            parts = [getattr(block.digests, name) for block in self.blocks]
            arrays[f"digests.{name}"] = np.concatenate(_last_rows(parts, count))
        segments = self.segments.state(saved["segments"])
        return State(self._settings() | segments.settings, arrays | segments.arrays)

    def _settings(self) -> dict[str, Any]:
        digester = self.digester
        return {
            "text_rules": self.rules.state(),
            "documents": len(self),
            "not_blank": self.not_blank,
            "has_ids": self.has_ids,
            "rows_seen": self.rows_seen,
            "text_columns": list(self.named.text),
            "id_column": self.named.id,
            "label_column": self.named.label,
            **({"columns": list(self.column_names)} if self.column_names else {}),
            "digests": {
                "scheme": _HASH_SCHEME,
                "shingle": str(digester.shingle),
                "auto_shingle": self.auto_shingle,
                "rows": digester.bands.rows,
                "bands": digester.bands.bands,
                "seed": digester.seed,
            },
        }

    @staticmethod
    def from_state(state: State, threads: int | None) -> "Collection":
        settings, arrays = state
        hashing = settings["digests"]
        shingle = parse_shingle(hashing["shingle"])
        assert shingle
        bands = Bands(hashing["rows"], hashing["bands"])
        digester = JaccardDigester(shingle, bands, hashing["seed"], TextRules.recorded_in(settings))
        block = TextBlock(unpack_strings("texts", arrays), digester, threads)
        return Collection(
            (block.with_digests(Digests(**section("digests", arrays))),),
            Segments.from_state(state),
            settings["has_ids"],
            settings["rows_seen"],
            digester,
            hashing["auto_shingle"],
            ColumnNames(
                tuple(settings.get("text_columns", ())),
                settings.get("id_column"),
                settings.get("label_column"),
            ),
            threads,
            settings.get("not_blank"),
            tuple(settings.get("columns", ())),
        )

    def next_number(self) -> int:
        """Return the id of the next document that has none: a number that no document has had."""
        parts = self.segments.parts if self.has_ids else ()
        return max([self.rows_seen, *(part.greatest_number + 1 for part in parts)])

    def _new_ids(self, count: int) -> pa.Array:
        first, type = self.next_number(), self.segments.parts[0].ids.type
        if not self.has_ids:
            return number_array(np.arange(first, first + count))
        warn(f"The index has ids but the new documents have none, so they count from {first}.")
        ids = number_array(np.arange(first, first + count))
        return as_type(ids, type) if type == pa.large_string() else ids


def _without_nulls(texts: pa.Array) -> pa.Array:
    return texts.fill_null("") if texts.null_count else texts


def _count_not_blank(block: TextBlock) -> int:
    return int(np.count_nonzero(block.digests.fingerprints.any(axis=1)))


def _last_rows(parts: Sequence[Any], count: int) -> list[Any]:
    """Return the last `count` rows of an array that is held in parts, as a slice of each."""
    skipped, slices = sum(map(len, parts)) - count, []
    for part in parts:
        slices.append(part[min(skipped, len(part)) :])
        skipped = max(skipped - len(part), 0)
    return slices
