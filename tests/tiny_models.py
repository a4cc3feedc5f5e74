"""A BERT model of random weights in sentence-transformers' layout, and its vectors in NumPy."""

import json
import string
from functools import cache

import numpy as np
from onnx import TensorProto, external_data_helper, helper, load_model, numpy_helper
from safetensors.numpy import load_file, save_file
from scipy.special import erf, softmax
from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors

WIDTH, HEADS, LAYERS, MAX_TOKENS = 16, 2, 2, 16
WORDS = ["query", "passage", "my", "card", "was", "declined", "the", "parcel", "is", "late", ":"]
VOCABULARY = [
    *("[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"),
    *WORDS,
    *string.ascii_lowercase,
    *(f"##{letter}" for letter in string.ascii_lowercase),
]
ARCHITECTURE = {
    "model_type": "bert",
    "vocab_size": len(VOCABULARY),
    "hidden_size": WIDTH,
    "intermediate_size": 2 * WIDTH,
    "num_attention_heads": HEADS,
    "num_hidden_layers": LAYERS,
    "max_position_embeddings": 2 * MAX_TOKENS,
    "layer_norm_eps": 1e-3,  # large enough to show if it were ignored
}


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))


def change_json(path, **changes):
    write_json(path, json.loads(path.read_text()) | changes)


def make_model(folder, *, seed=0, pooling=None, dense=False, normalize=True, **usage):
    """Write a model. `usage` goes into config_sentence_transformers.json."""
    random = np.random.default_rng(seed)
    write_json(folder / "config.json", ARCHITECTURE)
    write_json(folder / "sentence_bert_config.json", {"max_seq_length": MAX_TOKENS})
    write_json(folder / "config_sentence_transformers.json", usage)
    pooling = pooling or {"pooling_mode_mean_tokens": True}
    write_json(folder / "1_Pooling/config.json", {"word_embedding_dimension": WIDTH, **pooling})
    _tokenizer().save(str(folder / "tokenizer.json"))
    save_file(_weights(random), folder / "model.safetensors")
    modules = {"Transformer": "", "Pooling": "1_Pooling"}
    if dense:
        modules["Dense"] = "2_Dense"
        shape = {"in_features": WIDTH, "out_features": 8, "bias": True}
        activation = {"activation_function": "torch.nn.modules.activation.Tanh"}
        write_json(folder / "2_Dense/config.json", shape | activation)
        save_file(_linear(random, "linear", 8, WIDTH), folder / "2_Dense/model.safetensors")
    if normalize:
        modules["Normalize"] = "3_Normalize"
    write_json(
        folder / "modules.json",
        [
            {"idx": at, "name": str(at), "path": path, "type": f"sentence_transformers.models.{it}"}
            for at, (it, path) in enumerate(modules.items())
        ],
    )
    return folder


def export(folder, name, *, quantised=False):
    """Write an ONNX file whose vector for a token is that token's row of the table."""
    table = load_file(folder / "model.safetensors")["embeddings.word_embeddings.weight"]
    nodes = [helper.make_node("Gather", ["table", "input_ids"], ["rows"])]
    if quantised:  # with one scale for the whole batch, as real ones have
        nodes.append(helper.make_node("DynamicQuantizeLinear", ["rows"], ["q", "scale", "zero"]))
        nodes.append(helper.make_node("DequantizeLinear", ["q", "scale", "zero"], ["tokens"]))
    else:
        nodes.append(helper.make_node("Identity", ["rows"], ["tokens"]))
    graph = helper.make_graph(
        nodes,
        "table",
        [helper.make_tensor_value_info("input_ids", TensorProto.INT32, ["texts", "length"])],
        [helper.make_tensor_value_info("tokens", TensorProto.FLOAT, ["texts", "length", WIDTH])],
        [numpy_helper.from_array(table, "table")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(model.SerializeToString())
    return table


def export_apart(folder, name, table_file, constant_file):
    """Write `export`'s graph with external data, as an initializer and a constant that add up."""
    table, graph = export(folder, name), folder / name
    model = load_model(graph)
    shift = numpy_helper.from_array(table[0], "shift")
    model.graph.node.pop()
    model.graph.node.append(helper.make_node("Constant", [], ["shift"], value=shift))
    model.graph.node.append(helper.make_node("Add", ["rows", "shift"], ["tokens"]))
    helper.set_model_props(model, {"location": "no file"})
    tensors = model.graph.initializer[0], model.graph.node[1].attribute[0].t
    for tensor, file in zip(tensors, (table_file, constant_file), strict=True):
        (graph.parent / file).parent.mkdir(exist_ok=True)
        (graph.parent / file).write_bytes(tensor.raw_data)
        external_data_helper.set_external_data(tensor, file, 0, len(tensor.raw_data))
        tensor.ClearField("raw_data")
    graph.write_bytes(model.SerializeToString())
    (folder / "model.safetensors").unlink()
    return table + table[0]


def token_ids(text):
    return _tokenizer().encode(text).ids


def token_vectors(folder, text):
    """BERT as its paper has it, in double precision, for one text that fits."""
    weights = {
        name: it.astype(float) for name, it in load_file(folder / "model.safetensors").items()
    }

    def linear(x, name):
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(x, name):
        spread = np.sqrt(x.var(axis=1, keepdims=True) + ARCHITECTURE["layer_norm_eps"])
        x = (x - x.mean(axis=1, keepdims=True)) / spread
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    ids = token_ids(text)
    x = weights["embeddings.word_embeddings.weight"][ids]
    x = x + weights["embeddings.position_embeddings.weight"][: len(ids)]
    x = norm(x + weights["embeddings.token_type_embeddings.weight"][0], "embeddings")
    for layer in (f"encoder.layer.{number}" for number in range(LAYERS)):
        parts = (linear(x, f"{layer}.attention.self.{it}") for it in ("query", "key", "value"))
        heads = zip(*(np.hsplit(part, HEADS) for part in parts), strict=True)
        mixed = [softmax(q @ k.T / np.sqrt(WIDTH / HEADS), axis=1) @ v for q, k, v in heads]
        attended = linear(np.hstack(mixed), f"{layer}.attention.output.dense")
        x = norm(x + attended, f"{layer}.attention.output")
        wide = linear(x, f"{layer}.intermediate.dense")
        wide = wide * (1 + erf(wide / np.sqrt(2))) / 2
        x = norm(x + linear(wide, f"{layer}.output.dense"), f"{layer}.output")
    return x


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@cache
def _tokenizer():
    vocabulary = {token: number for number, token in enumerate(VOCABULARY)}
    tokenizer = Tokenizer(models.WordPiece(vocabulary, unk_token="[UNK]"))
    tokenizer.normalizer = normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.post_processor = processors.BertProcessing(("[SEP]", 3), ("[CLS]", 2))
    return tokenizer


def _linear(random, name, outputs, inputs):
    return {
        f"{name}.weight": random.normal(0, 0.3, (outputs, inputs)).astype(np.float32),
        f"{name}.bias": random.normal(0, 0.1, outputs).astype(np.float32),
    }


def _weights(random):
    sizes = {"word": len(VOCABULARY), "position": 2 * MAX_TOKENS, "token_type": 2}
    weights = {
        f"embeddings.{name}_embeddings.weight": random.normal(
            0, 1 if name == "word" else 0.2, shape
        )
        for name, size in sizes.items()
        for shape in [(size, WIDTH)]
    }
    norms = ["embeddings"]
    for layer in (f"encoder.layer.{number}" for number in range(LAYERS)):
        for name in ("self.query", "self.key", "self.value", "output.dense"):
            weights |= _linear(random, f"{layer}.attention.{name}", WIDTH, WIDTH)
        weights |= _linear(random, f"{layer}.intermediate.dense", 2 * WIDTH, WIDTH)
        weights |= _linear(random, f"{layer}.output.dense", WIDTH, 2 * WIDTH)
        norms += [f"{layer}.attention.output", f"{layer}.output"]
    for name in norms:
        weights[f"{name}.LayerNorm.weight"] = random.normal(1, 0.1, WIDTH)
        weights[f"{name}.LayerNorm.bias"] = random.normal(0, 0.1, WIDTH)
    return {name: array.astype(np.float32) for name, array in weights.items()}
