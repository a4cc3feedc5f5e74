"""A loaded sentence encoder: the tokenizer, the transformer, the pooling and the last layers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file
from tokenizers import Tokenizer

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.core.resources import ordered_map, slices
from docsim.encoders.backends import load_transformer
from docsim.encoders.config import Layer, ModelConfig

# A pooling takes the vectors of a batch's tokens, of shape (texts, tokens, width).
_POOLINGS: dict[str, Callable[[Array], Array]] = {
    "cls": lambda tokens: tokens[:, 0],
    "max": lambda tokens: tokens.max(axis=1),
    "mean": lambda tokens: tokens.mean(axis=1),
    "mean_sqrt_len_tokens": lambda tokens: tokens.sum(axis=1) / tokens.shape[1] ** 0.5,
    "lasttoken": lambda tokens: tokens[:, -1],
}
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "Identity": lambda values: values,
    "Tanh": np.tanh,
    "ReLU": lambda values: np.maximum(values, 0),
}


class Piece(NamedTuple):
    """One input of the transformer: a text, or as much of a long text as fits."""

    ids: list[int]  # with the special tokens and the prompt
    prompt_end: int  # where the text begins, if there is a prompt; else 0
    length: int  # how many of the tokens are the text's


class PieceTokenizer:
    """A model's own tokenizer, which splits a long text where the original would cut it off."""

    def __init__(self, config: ModelConfig) -> None:
        self._config = config
        self._tokenizer = Tokenizer.from_file(str(config.folder / config.tokenizer))
        self._tokenizer.no_padding()
        self._tokenizer.no_truncation()
        probe = self._tokenizer.encode("a")
        of_text = [at for at, sequence in enumerate(probe.sequence_ids) if sequence is not None]
        self._opening, self._closing = probe.ids[: of_text[0]], probe.ids[of_text[-1] + 1 :]

    def split(self, text: str, prompt: str) -> list[Piece]:
        """Split a text into pieces that hold each token once. Every piece repeats the prompt."""
        whole = prompt + text
        if self._config.lower_case:
            whole = whole.lower()
        encoding = self._tokenizer.encode(whole, add_special_tokens=False)
        ids, start = encoding.ids, 0
        if prompt:
            start = sum(end <= len(prompt.rstrip()) for _, end in encoding.offsets)
        head, body = self._opening + ids[:start], ids[start:]
        room = max(self._config.max_tokens - len(head) - len(self._closing), 1)
        parts = [slice(None)] if len(body) <= room else _cut(encoding.word_ids[start:], room)
        return [
            Piece(head + body[part] + self._closing, len(head) if prompt else 0, len(body[part]))
            for part in parts
        ]


def _cut(words: Sequence[int | None], room: int) -> Iterator[slice]:
    """Yield slices of at most `room` tokens. `words` numbers the word of each token.

    Each slice is filled before the next begins. With equal lengths, one more word could move
    every cut, and two texts that differ by that word would get different vectors.
    """
    start = 0
    while len(words) - start > room:
        # Cut between two words, unless one word fills half the piece.
        ends = range(start + room, start + room // 2, -1)
        end = next((at for at in ends if words[at] != words[at - 1]), start + room)
        yield slice(start, end)
        start = end
    yield slice(start, len(words))


class SentenceModel:
    """A sentence encoder in memory. A batch holds pieces of one length, so none is padded."""

    def __init__(self, name: str, config: ModelConfig) -> None:
        self._config = config
        self._tokenizer = PieceTokenizer(config)
        self._transformer = load_transformer(name, config)
        self._layers = [self._load_layer(layer) for layer in config.layers]
        if not config.states_pooling:
            warn(
                f"The encoder {name} does not say how it pools (it has no modules.json), so a "
                "text gets the mean of its tokens. Check that the model was trained for that."
            )

    def encode(self, texts: Sequence[str], prompt: str, threads: int | None) -> list[Array]:
        split = [self._tokenizer.split(text, prompt) for text in texts]
        vectors = iter(self._encode_pieces([piece for it in split for piece in it], threads))
        whole = (self._join(pieces, [next(vectors) for _ in pieces]) for pieces in split)
        return [vector[: self._config.dimensions] for vector in whole]

    def _encode_pieces(self, pieces: list[Piece], threads: int | None) -> list[Array]:
        def encode_batch(batch: list[int]) -> Array:
            ids = np.array([pieces[number].ids for number in batch], np.int64)
            tokens = self._transformer.run(ids, threads)
            vectors = self._pool(tokens, pieces[batch[0]].prompt_end)
            for layer in self._layers:
                vectors = layer(vectors)
            return vectors.astype(np.float32)

        alike = defaultdict(list)
        for number, piece in enumerate(pieces):
            alike[len(piece.ids), piece.prompt_end].append(number)
        batches = [
            numbers[part]
            for (length, _), numbers in alike.items()
            for part in slices(len(numbers), max(self._transformer.tokens_per_batch // length, 1))
        ]
        results = ordered_map(encode_batch, batches, self._transformer.workers(threads))
        found: dict[int, Array] = {}
        for batch, vectors in zip(batches, results, strict=True):
            found.update(zip(batch, vectors, strict=True))
        return [found[number] for number in range(len(pieces))]

    def _pool(self, tokens: Array, prompt_end: int) -> Array:
        start = 0 if self._config.pools_prompt else min(prompt_end, tokens.shape[1] - 1)

        def pool(mode: str) -> Array:
            if mode == "weightedmean":
                positions = np.arange(start, tokens.shape[1]) + 1
                return np.asarray(np.average(tokens[:, start:], axis=1, weights=positions))
            return _POOLINGS[mode](tokens[:, start:])

        return np.concatenate([pool(mode) for mode in self._config.pooling], axis=1)

    def _load_layer(self, layer: Layer) -> Callable[[Array], Array]:
        if layer.weights is None:
            return _normalize
        tensors = load_file(self._config.folder / layer.weights)
        matrix, bias = tensors["linear.weight"].astype(np.float32), tensors.get("linear.bias", 0)
        activation = _ACTIVATIONS[layer.activation]
        # Not by BLAS, whose order of summing depends on the size of the batch.
        return lambda vectors: activation(np.einsum("ti,oi->to", vectors, matrix) + bias)

    def _join(self, pieces: list[Piece], vectors: list[Array]) -> Array:
        """Return a text's vector: the mean of its pieces' vectors, weighted by their lengths."""
        if len(pieces) == 1:
            return vectors[0]
        mean = np.average(vectors, axis=0, weights=[piece.length for piece in pieces])
        if self._layers[-1:] == [_normalize]:
            mean = _normalize(mean)
        return np.asarray(mean, np.float32)


def _normalize(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(min=1e-12))
