"""The back ends that run a transformer, from token ids to a vector for each token.

They are ONNX Runtime and PyTorch, both optional and imported on first use. Most small sentence
encoders are BERT models, for which we build an ONNX graph from the safetensors, so that they run
without PyTorch or an export.
"""

import mmap
import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import thread_count
from docsim.encoders.config import Backend, ModelConfig, external_locations
from docsim.errors import UsageError

_REMEDY = "Install docsim's encoders extra: pip install '.[encoders]' in its folder."
_MODULES_OF = {"bert": ("onnxruntime", "onnx"), "onnx": ("onnxruntime",)}

_TOKENS_PER_BATCH = 512  # larger batches fall out of the processor's cache, and are slower
_TOKEN_OUTPUTS = ("last_hidden_state", "token_embeddings")
_SLOW_FUSIONS = ("SkipLayerNormFusion",)  # takes twice the time of the steps that it replaces
_ONLY_FATAL_LOGS = 4  # errors reach us as exceptions

_FUSED = "com.microsoft"  # the domain of ONNX Runtime's own operators
_IR_VERSION, _OPSET = 8, 17


def import_extra(module: str) -> Any:
    """Import a module of the `encoders` extra, or raise with the command that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise UsageError(
            f"`--encoder` needs {module}, which cannot be imported ({error}). {_REMEDY}"
        ) from error


def require_backend(name: str, backend: Backend) -> None:
    """Raise if a back end is not installed. It is not imported, which would take seconds."""
    if backend == "torch" and not find_spec("sentence_transformers"):
        raise UsageError(
            f"The encoder {name} has no ONNX weights and is no plain BERT model, so it needs "
            "PyTorch: pip install sentence-transformers"
        )
    for module in _MODULES_OF.get(backend, ()):
        if not find_spec(module):
            raise UsageError(f"`--encoder` needs {module}, which is not installed. {_REMEDY}")


class Transformer(Protocol):
    """A loaded transformer, on any back end."""

    tokens_per_batch: int

    def workers(self, threads: int | None) -> int:
        """Return the number of batches that may run at once."""

    def run(self, ids: Array, threads: int | None) -> Array:
        """Map unpadded int64 ids (texts, tokens) to float32 vectors (texts, tokens, width)."""


def load_transformer(name: str, config: ModelConfig) -> Transformer:
    require_backend(name, config.backend)
    if config.backend == "torch":
        return TorchTransformer(config)
    return OnnxTransformer(config)


class OnnxTransformer:
    """A transformer on ONNX Runtime. A batch runs on one thread, so sums keep their order."""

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
            graph, arrays = build_graph(weights, config.architecture)
            values = [runtime.OrtValue.ortvalue_from_numpy(array) for array in arrays.values()]
            options.add_external_initializers(list(arrays), values)
            self._constants = arrays, values  # the session may go on reading them
        else:
            self._linked_data = _supply_linked_data(options, weights)
            if _is_quantised(weights):
                self.tokens_per_batch = 1  # one text at a time: the scales are a whole batch's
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


def _supply_linked_data(options: Any, graph: Path) -> list[Array]:
    """Map a graph's external data into a session's options, if links lead to it.

    The hub's cache links each file to another folder, and ONNX Runtime will not follow such links.
    Its older releases, which lack this option, do. The arrays must outlast the session's start.
    """
    names = external_locations(graph)
    supply = getattr(options, "add_external_initializers_from_files_in_memory", None)
    if not supply or not any((graph.parent / name).is_symlink() for name in names):
        return []
    arrays: list[Array] = [np.memmap(graph.parent / name, np.uint8, "r") for name in names]
    supply(names, arrays, list(map(len, arrays)))
    return arrays


def _is_quantised(graph: Path) -> bool:
    with graph.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return data.find(b"DynamicQuantize") >= 0


class TorchTransformer:
    """A transformer of any architecture that sentence-transformers knows, on PyTorch's threads."""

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


def build_graph(weights: Path, architecture: dict[str, Any]) -> tuple[bytes, dict[str, Array]]:
    """Return a BERT model's serialised ONNX graph, and the weight arrays that it names.

    It uses two of ONNX Runtime's fused operators, and no attention mask: batches have no padding.
    """
    from safetensors.numpy import load_file

    tensors = {_standard_name(name): array for name, array in load_file(weights).items()}
    graph = _GraphBuilder()
    epsilon = float(architecture.get("layer_norm_eps", 1e-12))
    heads = architecture["num_attention_heads"]

    def product(x: str, name: str) -> str:
        return graph.add("MatMul", x, tensors[f"{name}.weight"].T)

    def normalized_sum(x: str, y: str, name: str) -> str:
        scale, shift = tensors[f"{name}.LayerNorm.weight"], tensors[f"{name}.LayerNorm.bias"]
        total = graph.add("Add", x, y)
        return graph.add("LayerNormalization", total, scale, shift, epsilon=epsilon)

    def output(x: str, residual: str, name: str) -> str:
        dense = graph.add("Add", product(x, f"{name}.dense"), tensors[f"{name}.dense.bias"])
        return normalized_sum(dense, residual, name)

    words = graph.add("Gather", tensors["embeddings.word_embeddings.weight"], "input_ids")
    positions = tensors["embeddings.position_embeddings.weight"].astype(np.float32)
    positions += tensors["embeddings.token_type_embeddings.weight"][0]  # all of the first segment
    x = normalized_sum(words, graph.add("Gather", positions, "position_ids"), "embeddings")
    for number in range(architecture["num_hidden_layers"]):
        layer = f"encoder.layer.{number}"
        parts = [f"{layer}.attention.self.{part}" for part in ("query", "key", "value")]
        projected = [product(x, part) for part in parts]
        bias = np.concatenate([tensors[f"{part}.bias"] for part in parts])
        attended = graph.add("MultiHeadAttention", *projected, bias, domain=_FUSED, num_heads=heads)
        x = output(attended, x, f"{layer}.attention.output")
        wide = f"{layer}.intermediate.dense"
        activated = graph.add("BiasGelu", product(x, wide), tensors[f"{wide}.bias"], domain=_FUSED)
        x = output(activated, x, f"{layer}.output")
    return graph.serialize(["input_ids", "position_ids"], x), graph.arrays


def _standard_name(name: str) -> str:
    """Normalise a tensor's name, which may have a head's prefix or LayerNorm's old names."""
    return name.removeprefix("bert.").replace(".gamma", ".weight").replace(".beta", ".bias")


class _GraphBuilder:
    """A builder of an ONNX graph. Arrays stay outside the graph, which saves two copies."""

    def __init__(self) -> None:
        self._onnx = import_extra("onnx")
        self._nodes: list[Any] = []
        self.arrays: dict[str, Array] = {}

    def add(self, operator: str, *inputs: str | Array, domain: str = "", **options: Any) -> str:
        """Add a node, and return the name of its result."""
        names = [it if isinstance(it, str) else self._constant(it) for it in inputs]
        result = f"result{len(self._nodes)}"
        node = self._onnx.helper.make_node(operator, names, [result], domain=domain, **options)
        self._nodes.append(node)
        return result

    def serialize(self, inputs: list[str], output: str) -> bytes:
        helper, tensor = self._onnx.helper, self._onnx.TensorProto
        constants = [
            tensor(
                name=name,
                dims=array.shape,
                data_type=tensor.FLOAT,
                data_location=tensor.EXTERNAL,
                external_data=[{"key": "location", "value": name}],
            )
            for name, array in self.arrays.items()
        ]
        graph = helper.make_graph(
            self._nodes,
            "bert",
            [helper.make_tensor_value_info(it, tensor.INT64, ["texts", "tokens"]) for it in inputs],
            [helper.make_tensor_value_info(output, tensor.FLOAT, ["texts", "tokens", "width"])],
            constants,
        )
        opsets = [helper.make_opsetid("", _OPSET), helper.make_opsetid(_FUSED, 1)]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
        return bytes(model.SerializeToString())

    def _constant(self, array: Array) -> str:
        name = f"constant{len(self.arrays)}"
        self.arrays[name] = np.ascontiguousarray(array, np.float32)
        return name
