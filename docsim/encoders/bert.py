"""An ONNX graph for a BERT model's safetensors, so that it runs without PyTorch or an export.

Most small sentence encoders are BERT models. The graph uses two of ONNX Runtime's fused operators.
It has no attention mask, because our batches have no padding.
"""

from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from docsim.core.arrays import Array
from docsim.encoders.extras import import_extra

_FUSED = "com.microsoft"  # the domain of ONNX Runtime's own operators
_IR_VERSION, _OPSET = 8, 17


def build_graph(weights: Path, architecture: dict[str, Any]) -> tuple[bytes, dict[str, Array]]:
    """A graph from `input_ids` to the vectors of their tokens, and the arrays that it names."""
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
    """Checkpoints with a head have a prefix, and old ones other names for a norm's parameters."""
    return name.removeprefix("bert.").replace(".gamma", ".weight").replace(".beta", ".bias")


class _GraphBuilder:
    """Collects nodes. Arrays stay outside the graph, which saves copying them twice."""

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
