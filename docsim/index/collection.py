"""The documents of an index, whatever its method: texts, ids, labels, columns and digests."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.monitor import stage, warn
from docsim.core.resources import ordered_map
from docsim.errors import DataError
from docsim.index.segments import Segments
from docsim.io import Documents, take
from docsim.io.arrow import as_text, as_type, number_array
from docsim.io.columns.selection import ColumnNames
from docsim.lsh.banding import Bands, Digests
from docsim.lsh.minhash import CACHED_TEXT_BYTES, JaccardDigester, plan_jaccard_bands
from docsim.methods import METHODS
from docsim.options import RECALL
from docsim.text.hashes import AUTO_SAMPLE, Shingle, choose_shingle, parse_shingle
from docsim.text.rules import TextRules
from docsim.vectors.state import State, pack_strings, prefixed, section, unpack_strings

_HASH_SCHEME = "affine32"
_BYTES_PER_TASK = 8 * CACHED_TEXT_BYTES


@dataclass(eq=False)
class Collection:
    """The documents of an index. A change makes a new collection, so a failed one harms nothing.

    Texts and digests are held in parts, one for each addition, which are joined on first use. So
    adding and saving need not read the earlier ones.
    """

    _text_parts: tuple[pa.Array, ...] = field(repr=False)
    segments: Segments
    has_ids: bool  # if not, the ids are row numbers
    rows_seen: int  # counts removed rows too, so that no row number is given twice
    digester: JaccardDigester
    auto_shingle: bool
    named: ColumnNames  # the columns named in the build, which later inputs are read by
    threads: int | None
    _digest_parts: tuple[Digests, ...] = field(default=(), repr=False)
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
        shingle_in_use = shingle or choose_shingle(_batches(texts), rules)
        digester = JaccardDigester(shingle_in_use, bands, seed, rules)
        return Collection(
            (texts,),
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
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def texts(self) -> pa.Array:
        if len(self._text_parts) > 1:
            self._text_parts = (pa.concat_arrays(self._text_parts),)
        return self._text_parts[0]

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

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """Where the documents of each id stand. The ids are spelled as text, so "7" finds 7."""
        positions: dict[str, list[int]] = {}
        for position, id in enumerate(self.ids.to_pylist()):
            if id is not None:
                positions.setdefault(as_text(id), []).append(position)
        return positions

    @property
    def rules(self) -> TextRules:
        return self.digester.rules

    @property
    def digests(self) -> Digests:
        """The documents' digests, made on first use. Searching an unsaved index may need none."""
        if len(parts := self._all_digest_parts()) > 1:
            self._digest_parts = (Digests.concatenate(parts),)
        return self._digest_parts[0]

    @property
    def not_blank(self) -> int:
        if self._not_blank is None:
            self._not_blank = _count_not_blank(self.digests)
        return self._not_blank

    def plus(self, new: Documents) -> "Collection":
        texts, ids = _without_nulls(new.texts), new.ids if new.has_ids else self._new_ids(len(new))
        columns = [new.columns[name] for name in self.column_names]
        segments, digests = self.segments.plus(ids, new.labels, columns), self._digest(texts)
        label = self.named.label if self.segments.has_labels else new.named.label
        return replace(
            self,
            _text_parts=(*self._text_parts, texts),
            segments=segments,
            named=self.named._replace(label=label),
            has_ids=self.has_ids or new.has_ids,
            rows_seen=self.rows_seen + len(new),
            _digest_parts=(*self._all_digest_parts(), digests),
            _not_blank=self.not_blank + _count_not_blank(digests),
        )

    def take(self, rows: Array) -> "Collection":
        labels = None if self.labels is None else take(self.labels, rows)
        columns = [take(column, rows) for column in self.columns.values()]
        return replace(
            self,
            _text_parts=(take(self.texts, rows),),
            segments=Segments.of(take(self.ids, rows), labels, columns),
            _digest_parts=(Digests(*(array[rows] for array in self.digests)),),
            _not_blank=None,
        )

    def with_auto_shingle(self, before: "Collection", *, only_added: bool) -> "Collection":
        """Choose an `auto` shingle again after a change, as a fresh build would."""
        if not self.auto_shingle or (only_added and before.not_blank >= AUTO_SAMPLE):
            return self
        old, new = self.digester.shingle, choose_shingle(_batches(self.texts), self.rules)
        if new == old:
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
        return replace(self, digester=digester, _digest_parts=(), _not_blank=None)

    def find(self, ids: Iterable[Any], *, required: str | None) -> Array:
        """Return the ascending positions of the documents with these ids, compared as text.

        If the ids are `required` and any is absent, raise an error that ends with those words.
        """
        wanted = dict.fromkeys(as_text(id) for id in ids if id is not None)
        if required and (absent := [id for id in wanted if id not in self.positions]):
            shown = ", ".join(repr(id[:40]) for id in absent[:5])
            raise DataError(
                f"The index has no document with {len(absent):,} of these ids ({shown}"
                f"{', ...' if len(absent) > 5 else ''}). {required}"
            )
        return np.array(sorted(it for id in wanted for it in self.positions.get(id, ())), np.int64)

    @property
    def all_columns(self) -> dict[str, pa.Array]:
        """The columns `id`, any `label`, the further ones and `text`, by name."""
        columns = {"id": self.ids, "label": self.labels, **self.columns, "text": self.texts}
        return {name: column for name, column in columns.items() if column is not None}

    def records(self, positions: Array) -> dict[str, pa.Array]:
        """Return the `id`, any `label`, the further columns and the `text` of some documents."""
        return {name: take(column, positions) for name, column in self.all_columns.items()}

    def state(self) -> State:
        arrays = pack_strings("texts", self.texts) | prefixed("digests", self.digests._asdict())
        segments = self.segments.state()
        return State(self._settings() | segments.settings, arrays | segments.arrays)

    def state_since(self, saved: dict[str, Any]) -> State:
        """Return the settings, and only the rows and segments added since the manifest `saved`."""
        count = len(self) - saved["documents"]
        arrays = pack_strings("texts", pa.concat_arrays(_last_rows(self._text_parts, count)))
        earlier_bytes = saved["arrays"]["texts.bytes"]["shape"][0]
        arrays["texts.offsets"] = arrays["texts.offsets"][1:] + earlier_bytes
        for name in Digests._fields:
            parts = [getattr(part, name) for part in self._all_digest_parts()]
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
        return Collection(
            (unpack_strings("texts", arrays),),
            Segments.from_state(state),
            settings["has_ids"],
            settings["rows_seen"],
            JaccardDigester(shingle, bands, hashing["seed"], TextRules.recorded_in(settings)),
            hashing["auto_shingle"],
            ColumnNames(
                tuple(settings.get("text_columns", ())),
                settings.get("id_column"),
                settings.get("label_column"),
            ),
            threads,
            (Digests(**section("digests", arrays)),),
            settings.get("not_blank"),
            tuple(settings.get("columns", ())),
        )

    def _all_digest_parts(self) -> tuple[Digests, ...]:
        if not self._digest_parts:
            self._digest_parts = (self._digest(self.texts),)
        return self._digest_parts

    def _digest(self, texts: pa.Array) -> Digests:
        parts = []
        with stage("Hashing", len(texts)) as advance:
            for part in ordered_map(self.digester.digest, _batches(texts), self.threads):
                parts.append(part)
                advance(len(part.keys))
        return Digests.concatenate(parts)

    def next_number(self) -> int:
        """Return the id of the next document that has none: a number that no document has had."""
        spelled = map(as_text, self.ids.to_pylist() if self.has_ids else ())
        numbers = [int(id) for id in spelled if id.isdecimal() and len(id) < 19]
        return max(self.rows_seen, max(numbers, default=0) + self.has_ids)

    def _new_ids(self, count: int) -> pa.Array:
        first = self.next_number()
        if not self.has_ids:
            return number_array(np.arange(first, first + count))
        warn(f"The index has ids but the new documents have none, so they count from {first}.")
        ids = number_array(np.arange(first, first + count))
        return as_type(ids, self.ids.type) if self.ids.type == pa.large_string() else ids


def _batches(texts: pa.Array) -> Iterator[pa.Array]:
    """Yield the texts in batches for hashing. No texts give one empty batch."""
    for rows in slices_by_weight(string_buffers(texts)[1], _BYTES_PER_TASK) or [slice(0, 0)]:
        yield texts[rows]


def _without_nulls(texts: pa.Array) -> pa.Array:
    return texts.fill_null("") if texts.null_count else texts


def _count_not_blank(digests: Digests) -> int:
    return int(np.count_nonzero(digests.fingerprints.any(axis=1)))


def _last_rows(parts: Sequence[Any], count: int) -> list[Any]:
    """Return the last `count` rows of an array that is held in parts, as a slice of each."""
    skipped, slices = sum(map(len, parts)) - count, []
    for part in parts:
        slices.append(part[min(skipped, len(part)) :])
        skipped = max(skipped - len(part), 0)
    return slices
