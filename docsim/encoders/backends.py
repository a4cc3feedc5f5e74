"""Running a transformer: token ids in, a vector for each token out."""

import mmap
import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import thread_count
from docsim.encoders.config import ModelConfig
from docsim.encoders.extras import import_extra, require_backend

_TOKENS_PER_BATCH = 512  # larger batches fall out of the processor's cache, and are slower
_TOKEN_OUTPUTS = ("last_hidden_state", "token_embeddings")
_SLOW_FUSIONS = ("SkipLayerNormFusion",)  # takes twice the time of the steps that it replaces
_ONLY_FATAL_LOGS = 4  # errors reach us as exceptions


class Transformer(Protocol):
    tokens_per_batch: int

    def workers(self, threads: int | None) -> int:
        """How many batches may run at once."""

    def run(self, ids: Array, threads: int | None) -> Array:
        """From int64 (texts, tokens), without padding, to float32 (texts, tokens, width)."""


def load_transformer(name: str, config: ModelConfig) -> Transformer:
    require_backend(name, config.backend)
    if config.backend == "torch":
        return TorchTransformer(config)
    return OnnxTransformer(config)


class OnnxTransformer:
    """Runs each batch on one thread, so that the number of threads changes no sum's order."""

    def __init__(self, config: ModelConfig) -> None:
        # ONNX Runtime reports its use to its maker unless this is set before it starts.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        runtime = import_extra("onnxruntime")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = _ONLY_FATAL_LOGS
        weights = config.folder / config.weights[0]
        self.tokens_per_batch = _TOKENS_PER_BATCH
        graph: bytes | str = str(weights)
        if config.backend == "bert":
            from docsim.encoders.bert import build_graph

            graph, arrays = build_graph(weights, config.architecture)
            values = [runtime.OrtValue.ortvalue_from_numpy(array) for array in arrays.values()]
            options.add_external_initializers(list(arrays), values)
            self._constants = arrays, values  # the session may go on reading them
        elif _is_quantised(weights):
            self.tokens_per_batch = 1  # one text at a time: the scales are those of a whole batch
        self._session = runtime.InferenceSession(
            graph, options, ["CPUExecutionProvider"], disabled_optimizers=_SLOW_FUSIONS
        )
        outputs = [output.name for output in self._session.get_outputs()]
        self._output = next((it for it in _TOKEN_OUTPUTS if it in outputs), outputs[0])
        self._inputs = {
            it.name: np.int32 if it.type == "tensor(int32)" else np.int64
            for it in self._session.get_inputs()
        }

    def workers(self, threads: int | None) -> int:
        return thread_count(threads)

    def run(self, ids: Array, threads: int | None) -> Array:
        known = {
            "input_ids": ids,
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
            "position_ids": np.tile(np.arange(ids.shape[1]), (len(ids), 1)),
        }
        inputs = {name: known[name].astype(kind) for name, kind in self._inputs.items()}
        return np.asarray(self._session.run([self._output], inputs)[0], np.float32)


def _is_quantised(graph: Path) -> bool:
    with graph.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(b"DynamicQuantize") >= 0


class TorchTransformer:
    """Runs any architecture that sentence-transformers knows, on PyTorch's own threads."""

    tokens_per_batch = 4 * _TOKENS_PER_BATCH

    def __init__(self, config: ModelConfig) -> None:
        from sentence_transformers import SentenceTransformer
        from transformers.utils import logging

        showed_bars = logging.is_progress_bar_enabled()
        logging.disable_progress_bar()
        try:
            model = SentenceTransformer(
                str(config.folder),
                device="cpu",
                trust_remote_code=False,
                local_files_only=True,
                model_kwargs={"use_safetensors": True},
            )
        finally:
            if showed_bars:
                logging.enable_progress_bar()
        self._transformer: Any = model.float().eval()[0]

    def workers(self, threads: int | None) -> int:
        return 1

    def run(self, ids: Array, threads: int | None) -> Array:
        import torch

        tokens, before = torch.from_numpy(ids), torch.get_num_threads()
        torch.set_num_threads(thread_count(threads))
        try:
            with torch.inference_mode():
                features = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
                return np.asarray(self._transformer(features)["token_embeddings"].numpy())
        finally:
            torch.set_num_threads(before)
