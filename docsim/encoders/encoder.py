"""An encoder that the user named: where it is, its fingerprint, and its vectors."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import stage, warn
from docsim.core.resources import slices, thread_count
from docsim.encoders.cache import DiskCache
from docsim.encoders.config import ModelConfig, files_in, read_config
from docsim.encoders.hub import fetch
from docsim.errors import DataError, DocsimError, UsageError

if TYPE_CHECKING:
    from docsim.encoders.model import SentenceModel

Role = Literal["document", "query"]

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?", re.ASCII)
_DEFAULT_OWNER = "sentence-transformers"
_BOOKKEEPING = ("_name_or_path", "transformers_version")  # saving a model again rewrites these
_CACHE_VERSION = 1  # raise this when the same model and text come to give another vector
_TEXTS_PER_LOOKUP = 10_000
_CHARACTERS_PER_THREAD = 50_000  # in one step: a few seconds of work, which a kill may lose

# The model that was used last, by its fingerprint. Loading it again would take seconds.
_last_model: dict[str, "SentenceModel"] = {}


class Encoder:
    """A sentence encoder on the Hugging Face Hub or in a folder, loaded only when needed.

    Args:
        name: the name on the hub, or an absolute path.
        revision: the commit on the hub. By default the one in its cache, or else the latest.
        fingerprint: the hash that the model must have, if vectors were already made with it.
    """

    def __init__(
        self, name: str, revision: str | None = None, fingerprint: str | None = None
    ) -> None:
        self.name, self._revision, self._fingerprint = name, revision, fingerprint

    @staticmethod
    def named(name: str | os.PathLike[str]) -> "Encoder":
        """Return the encoder at a path if that exists, and else the one of that name on the hub."""
        text = os.fspath(name)
        path = os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111 (keeps links)
        if text and os.path.exists(path):  # noqa: PTH110 (never raises)
            return Encoder(path)
        if not isinstance(name, str) or not _HUB_NAME.fullmatch(text):
            raise UsageError(
                f"`--encoder` must be a model's folder, or its name on Hugging Face, such as "
                f"{_DEFAULT_OWNER}/all-MiniLM-L6-v2. There is no folder {text!r}."
            )
        return Encoder(text if "/" in text else f"{_DEFAULT_OWNER}/{text}")

    def in_place_of(self, used: "Encoder") -> "Encoder":
        """Return this encoder with the fingerprint of `used`, if it is that model, moved."""
        if self.name == used.name:
            return used  # at its own revision, whatever the latest is
        moved = Encoder(self.name, self._revision, used.fingerprint)
        with suppress(DataError):  # `self` then tells what is wrong
            _ = moved._config
            return moved
        return self

    @property
    def fingerprint(self) -> str:
        """A hash of the weights, the tokenizer and the settings, independent of their location."""
        if self._fingerprint is None:
            _ = self._config
        assert self._fingerprint is not None
        return self._fingerprint

    def record(self) -> dict[str, Any]:
        """Return the constructor's arguments that pin this exact model."""
        fingerprint = self.fingerprint  # first, since this also settles the revision
        return {"name": self.name, "revision": self._revision, "fingerprint": fingerprint}

    def encode(
        self, texts: Sequence[str], *, role: Role = "document", threads: int | None = None
    ) -> Array:
        """Return a float32 row for each text. Each distinct text is encoded once, and cached."""
        config, fingerprint = self._config, self.fingerprint
        prompt = config.query_prompt if role == "query" else config.document_prompt
        keys = [_key(_CACHE_VERSION, fingerprint, prompt, text) for text in texts]
        row_of = {key: row for row, key in enumerate(keys)}
        vectors = np.empty((len(texts), 0), np.float32)
        for found in self._vectors({k: texts[row] for k, row in row_of.items()}, prompt, threads):
            rows = np.frombuffer(b"".join(found.values()), np.float32).reshape(len(found), -1)
            if not vectors.size:
                vectors = np.empty((len(texts), rows.shape[1]), np.float32)
            vectors[[row_of[key] for key in found]] = rows
        copies = [row for row, key in enumerate(keys) if row_of[key] != row]
        vectors[copies] = vectors[[row_of[keys[row]] for row in copies]]
        return vectors

    def _vectors(
        self, text_of: dict[bytes, str], prompt: str, threads: int | None
    ) -> Iterator[dict[bytes, bytes]]:
        """Yield batches of vectors by key: first the cached ones, then newly encoded ones."""
        cache, keys, missing = DiskCache.from_environment(), list(text_of), []
        for part in slices(len(keys), _TEXTS_PER_LOOKUP):
            if found := cache.get(keys[part]):
                yield found
            missing += [key for key in keys[part] if key not in found]
        if not missing:
            return
        # In order of length, so that a step holds many texts with the same number of tokens.
        missing.sort(key=lambda key: len(text_of[key]))
        model, lengths = self._model(), [len(text_of[key]) for key in missing]
        with stage("Encoding", sum(lengths)) as advance:
            for step in _steps(lengths, _CHARACTERS_PER_THREAD * thread_count(threads)):
                with self._explaining_faults("run"):
                    vectors = model.encode([text_of[key] for key in missing[step]], prompt, threads)
                new = dict(zip(missing[step], map(np.ndarray.tobytes, vectors), strict=True))
                cache.put(new)
                advance(sum(lengths[step]))
                yield new

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoder) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoder, (self.name, self._revision, self._fingerprint)

    def __repr__(self) -> str:
        return f"Encoder({self.name!r})"

    def __str__(self) -> str:
        return self.name

    @cached_property
    def _config(self) -> ModelConfig:
        is_local = Path(self.name).is_absolute()
        config = _read_path(Path(self.name)) if is_local else fetch(self.name, self._revision)
        if self._fingerprint is None:
            config.require_followed(self.name)
        prompts = config.query_prompt, config.document_prompt
        with self._explaining_faults("read"):
            if self._fingerprint not in (None, fingerprint := _fingerprint_of(config)):
                config = config.as_read_earlier()
                fingerprint = _fingerprint_of(config)
        if self._fingerprint not in (None, fingerprint):
            raise DataError(
                f"The encoder {self.name} has changed since these vectors were made with it. Give "
                "the original as `--encoder`, or build again from the documents."
            )
        if config.unfollowed or prompts != (config.query_prompt, config.document_prompt):
            warn(
                f"The encoder {self.name} has {config.unfollowed or 'an empty prompt'}, which was "
                "ignored when these vectors were made. New ones are made alike, and so differ "
                "from those of sentence-transformers."
            )
        self._fingerprint = fingerprint
        self._revision = None if is_local else config.folder.name
        return config

    def _model(self) -> "SentenceModel":
        from docsim.encoders.model import SentenceModel

        if (model := _last_model.get(self.fingerprint)) is None:
            _last_model.clear()
            with stage("Loading the encoder"), self._explaining_faults("load"):
                model = _last_model[self.fingerprint] = SentenceModel(self.name, self._config)
        return model

    @contextmanager
    def _explaining_faults(self, action: str) -> Iterator[None]:
        try:
            yield
        except (DocsimError, MemoryError):
            raise
        except Exception as error:  # tokenizers and ONNX Runtime raise no narrower common class
            remedy = f"remove it with 'hf cache rm model/{self.name}', and run again"
            if Path(self.name).is_absolute():
                remedy = "copy or save it again"
            cause = " ".join(str(error).split()).rstrip(".")
            raise DataError(
                f"Cannot {action} the encoder {self.name} ({type(error).__name__}: {cause:.300}). "
                f"If a file of it is damaged or cut off, {remedy}."
            ) from error


def _read_path(path: Path) -> ModelConfig:
    """Read the configuration of a model's folder, or of the model that an ONNX file belongs to."""
    if path.is_dir():
        return read_config(str(path), path, files_in(path))
    if not path.exists():
        raise DataError(
            f"The encoder {path} is no longer there. Give its new place as `--encoder`."
        )
    if path.suffix != ".onnx":
        raise UsageError(f"`--encoder` must be a model's folder or an .onnx file; got {path}.")
    folder = path.parent.parent if path.parent.name == "onnx" else path.parent
    return read_config(str(path), folder, files_in(folder), path.relative_to(folder).as_posix())


def _fingerprint_of(config: ModelConfig) -> str:
    """Hash a model's settings and files. Saved indexes hold it, so its inputs must not change."""
    architecture = {
        name: value for name, value in config.architecture.items() if name not in _BOOKKEEPING
    }
    settings: list[Any] = [
        architecture,
        (config.max_tokens, config.lower_case, config.query_prompt, config.document_prompt),
        (config.pooling, config.pools_prompt),
        [layer.activation if layer.weights else "Normalize" for layer in config.layers],
    ]
    if config.dimensions:
        settings.append(config.dimensions)
    cache = DiskCache.from_environment()
    digests = [_file_digest(config.folder / file, cache).hex() for file in config.files]
    return _key(settings, digests).hex()


def _file_digest(file: Path, cache: DiskCache) -> bytes:
    """Return a file's SHA-256. Weights are large, so it is cached until the file changes."""
    status = file.stat()
    key = _key(str(file), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if digest := cache.get([key]).get(key):
        return digest
    with file.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").digest()
    cache.put({key: digest})
    return digest


def _key(*parts: Any) -> bytes:
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=16).digest()


def _steps(lengths: Sequence[int], size: int) -> Iterator[slice]:
    """Yield runs of items whose lengths add up to about `size`."""
    start = total = 0
    for end, length in enumerate(lengths, 1):
        total += length
        if total >= size or end == len(lengths):
            yield slice(start, end)
            start, total = end, 0
