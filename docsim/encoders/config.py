"""A model's configuration, read from the JSON files of a sentence-transformers folder.

Only JSON, safetensors and ONNX files are ever opened, so a model can bring no code and no pickle.
"""

import json
import mmap
import posixpath
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

from docsim.errors import DataError

Backend = Literal["bert", "onnx", "torch"]

CONFIG_FILES = (
    "modules.json",
    "config_sentence_transformers.json",
    "sentence_bert_config.json",
    "tokenizer_config.json",
    "config.json",
)
"""The files that `read_config` may open, in a model's folder or a module's subfolder."""

# Each pooling mode, with its switch in older folders. Several are joined in this order.
_POOLING_MODES = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU")
_ONNX_FILES = ("onnx/model.onnx", "model.onnx")  # the quantised ones have other names
_DEFAULT_MAX_TOKENS = 512
_NO_LIMIT = 10**9  # a tokenizer without a limit states a huge one

# In a serialised ONNX graph: the key of a tensor's file, and the length of its name as a varint.
_LOCATION = re.compile(rb"\n\x08location\x12([\x80-\xff]?[\x01-\x7f])")
_EXTERNAL_DATA_TAG = 0x6A  # one or two bytes of length lie between it and the key

# In sentence_bert_config.json: settings that leave a vector as it is.
_HARMLESS = frozenset(
    {"backend", "unpad_inputs", "trust_remote_code", "use_fast"}
    | {"padding", "padding_side", "pad_to_multiple_of", "truncation", "image", "audio", "video"}
    | {"attn_implementation", "dtype", "torch_dtype", "use_cache"}
)
_LEFT_TO_TORCH = frozenset({"model_args", "model_kwargs", "config_args", "config_kwargs"})
_ASSUMED = {
    "transformer_task": "feature-extraction",
    "module_output_name": "token_embeddings",
    "method": "forward",
    "method_output_name": "last_hidden_state",
    "add_special_tokens": True,
}


class Layer(NamedTuple):
    """A step after the pooling: a dense layer or, without `weights`, scaling to unit length."""

    weights: str | None = None
    activation: str = "Identity"


@dataclass(frozen=True)
class ModelConfig:
    """The settings and files that determine a model's vectors. Files are relative to `folder`.

    Attributes:
        backend: `bert` builds an ONNX graph from safetensors, `onnx` runs the model's own graph,
            and `torch` needs sentence-transformers.
        architecture: the transformer's `config.json`.
        max_tokens: the longest input, with its prompt and special tokens.
        states_pooling: whether the model says how it pools. If not, the mean is a guess.
        pools_prompt: whether the tokens of a prompt count in the pooling.
        dimensions: how many of a vector's numbers the model keeps, if not all.
        external_data: the files that an ONNX graph names, besides those of `weights`.
        earlier_prompts: the query's and the document's prompt as docsim 0.1 chose them.
        unfollowed: a setting by which sentence-transformers would give other vectors, if any.
    """

    folder: Path
    backend: Backend
    architecture: dict[str, Any]
    weights: tuple[str, ...]
    tokenizer: str
    max_tokens: int
    lower_case: bool
    pooling: tuple[str, ...]
    states_pooling: bool
    pools_prompt: bool
    layers: tuple[Layer, ...]
    dimensions: int | None
    query_prompt: str
    document_prompt: str
    external_data: tuple[str, ...]
    earlier_prompts: tuple[str, str]
    unfollowed: str | None

    @property
    def files(self) -> list[str]:
        """The files that running the model needs, besides the configuration."""
        dense = [layer.weights for layer in self.layers if layer.weights]
        return [self.tokenizer, *self.weights, *self.external_data, *dense]

    def as_read_earlier(self) -> "ModelConfig":
        """Return the configuration that docsim 0.1 read, whose fingerprint its indexes hold."""
        query, document = self.earlier_prompts
        return replace(self, query_prompt=query, document_prompt=document, external_data=())

    def require_followed(self, name: str) -> None:
        """Raise if the vectors would not be those of sentence-transformers."""
        if self.unfollowed:
            raise _unsupported(name, self.unfollowed)


def files_in(folder: Path) -> list[str]:
    """List a model's files down to two folders deep, below which none that we use lies."""
    paths = (path for depth in ("*", "*/*", "*/*/*") for path in folder.glob(depth))
    return [path.relative_to(folder).as_posix() for path in paths if path.is_file()]


def external_locations(graph: Path) -> list[str]:
    """List the files that hold an ONNX graph's numbers, as it names them.

    The graph is searched and not parsed, which would copy all the weights that it holds itself.
    """
    if not graph.is_file() or not graph.stat().st_size:
        return []
    names = set()
    with graph.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start, end in [found.span() for found in _LOCATION.finditer(data)]:
            low, *high = data[start + len(b"\n\x08location\x12") : end]
            if _EXTERNAL_DATA_TAG in data[max(start - 3, 0) : start - 1]:
                names.add(data[end : end + (low & 0x7F) + (sum(high) << 7)])
    return sorted(name.decode() for name in names)


def read_config(
    name: str, folder: Path, files: Collection[str], onnx_file: str | None = None
) -> ModelConfig:
    """Read a model's configuration, and choose which of its `files` to run.

    Only the `CONFIG_FILES` have to be on disk yet. `onnx_file` names the graph to use. Its
    external data is listed only once the graph is on disk too.
    """
    try:
        return _Reader(name, folder, files).read(onnx_file)
    except DataError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"The configuration of the encoder {name} is not as sentence-transformers writes it "
            f"({type(error).__name__}: {error}). Save or download the model again."
        ) from error


@dataclass(frozen=True)
class _Reader:
    """A parser of one model's configuration files."""

    name: str
    folder: Path
    files: Collection[str]

    def read(self, onnx_file: str | None) -> ModelConfig:
        root, pooling, layers = self._modules()
        tokenizer = posixpath.join(root, "tokenizer.json")
        for file in (tokenizer, posixpath.join(root, "config.json")):
            if file not in self.files:
                raise DataError(
                    f"{self.name} is no sentence encoder that docsim can run: it has no {file}. "
                    "Name the folder that sentence-transformers' `save` writes."
                )
        architecture = self._json(root, "config.json")
        backend, weights = self._weights(root, architecture, onnx_file)
        settings = self._json(root, "sentence_bert_config.json")
        usage = self._json("config_sentence_transformers.json")
        prompts, default = usage.get("prompts") or {}, usage.get("default_prompt_name")
        query_prompt, document_prompt = _prompts(prompts, default)
        return ModelConfig(
            folder=self.folder,
            backend=backend,
            architecture=architecture,
            weights=weights,
            tokenizer=tokenizer,
            max_tokens=int(settings.get("max_seq_length") or self._max_tokens(root, architecture)),
            lower_case=bool(settings.get("do_lower_case")),
            pooling=self._pooling_modes(pooling),
            states_pooling=bool(pooling),
            pools_prompt=bool(pooling.get("include_prompt", True)),
            layers=layers,
            dimensions=int(usage.get("truncate_dim") or 0) or None,
            query_prompt=query_prompt,
            document_prompt=document_prompt,
            external_data=self._external_data(weights) if backend == "onnx" else (),
            earlier_prompts=_prompts({name: it for name, it in prompts.items() if it}, default),
            unfollowed=next(self._unfollowed(root, settings, backend), None),
        )

    def _external_data(self, weights: tuple[str, ...]) -> tuple[str, ...]:
        graph = weights[0]
        named = external_locations(self.folder / graph)
        files = {posixpath.normpath(posixpath.join(posixpath.dirname(graph), it)) for it in named}
        if lacking := sorted(files.difference(self.files)):
            raise DataError(
                f"The encoder {self.name} lacks {lacking[0]!r}, which holds weights of {graph}. "
                "Save or download the model again."
            )
        return tuple(sorted(files.difference(weights)))

    def _unfollowed(self, root: str, settings: dict[str, Any], backend: Backend) -> Iterator[str]:
        """Yield whatever sentence-transformers would apply and docsim does not, in words."""
        modules, modalities = self._json("modules.json"), settings.get("modality_config") or {}
        has_template = posixpath.join(root, "chat_template.jinja") in self.files
        has_template |= bool(self._json(root, "tokenizer_config.json").get("chat_template"))
        # A model that it has saved uses its template only if it lists the modality.
        if "message" in modalities or (has_template and not modules):
            yield "a chat template"
        followed = dict.fromkeys(["max_seq_length", "do_lower_case"])
        settings = settings | followed | {"modality_config": modalities.get("text")}
        for name in _unknown(
            settings, _HARMLESS | (_LEFT_TO_TORCH if backend == "torch" else set())
        ):
            yield f"the setting {name} in sentence_bert_config.json"
        for path in (module["path"] for module in modules if module["path"] != root):
            for key in ("module_input_name", "module_output_name"):
                if self._json(path, "config.json").get(key) not in (None, "sentence_embedding"):
                    yield f"the setting {key} in {path}/config.json"

    def _json(self, *parts: str) -> Any:
        """Return a JSON file's contents, or an empty object if the model has no such file."""
        file = posixpath.join(*parts)
        if file not in self.files:
            return {}
        try:
            return json.loads((self.folder / file).read_bytes())
        except (OSError, ValueError) as error:
            raise DataError(
                f"Cannot read {self.folder / file}: {error}. Save or download the model again."
            ) from error

    def _modules(self) -> tuple[str, dict[str, Any], tuple[Layer, ...]]:
        """Return the transformer's folder, the pooling's settings, and the layers after it."""
        root, pooling, layers = "", {}, []
        for module in self._json("modules.json"):
            package, _, kind = module["type"].rpartition(".")
            path = module["path"]
            if package.split(".")[0] != "sentence_transformers":
                raise self._needs_own_code()
            if kind == "Transformer":
                root = path
            elif kind == "Pooling":
                pooling = self._json(path, "config.json")
                if not pooling:
                    raise DataError(
                        f"The encoder {self.name} lacks {path}/config.json, which says how it "
                        "pools. Save or download the model again."
                    )
            elif kind == "Dense":
                layers.append(self._dense_layer(path))
            elif kind == "Normalize":
                layers.append(Layer())
            elif kind == "StaticEmbedding":
                raise DataError(
                    f"{self.name} is a table of word vectors. Give its folder as `--vectors`."
                )
            else:
                raise _unsupported(self.name, f"a {kind} module")
        return root, pooling, tuple(layers)

    def _pooling_modes(self, pooling: dict[str, Any]) -> tuple[str, ...]:
        switched_on = [mode for mode, switch in _POOLING_MODES.items() if pooling.get(switch)]
        modes = pooling.get("pooling_mode") or switched_on or "mean"
        modes = (modes,) if isinstance(modes, str) else tuple(modes)
        if unknown := [mode for mode in modes if mode not in _POOLING_MODES]:
            raise _unsupported(self.name, f"the pooling {unknown[0]}")
        return tuple(modes)

    def _dense_layer(self, path: str) -> Layer:
        weights = posixpath.join(path, "model.safetensors")
        if weights not in self.files:
            raise self._no_safe_weights()
        settings = self._json(path, "config.json")
        function = settings.get("activation_function", "torch.nn.Tanh")
        activation = function.rpartition(".")[2]
        if not function.startswith("torch.nn.") or activation not in _ACTIVATIONS:
            raise _unsupported(self.name, f"the activation {function}")
        if settings.get("use_residual"):
            raise _unsupported(self.name, "a residual dense layer")
        return Layer(weights, activation)

    def _weights(
        self, root: str, architecture: dict[str, Any], onnx_file: str | None
    ) -> tuple[Backend, tuple[str, ...]]:

        def starting_with(prefix: str) -> tuple[str, ...]:
            return tuple(sorted(file for file in self.files if file.startswith(prefix)))

        single = posixpath.join(root, "model.safetensors")
        # Safetensors come first, because whoever has used the model elsewhere has them already.
        if not onnx_file and single in self.files and _is_plain_bert(architecture):
            return "bert", (single,)
        for graph in [onnx_file] if onnx_file else [posixpath.join(root, f) for f in _ONNX_FILES]:
            if graph in self.files:
                return "onnx", starting_with(graph)  # a large graph has its numbers beside it
        if "AutoModel" in architecture.get("auto_map", {}):
            raise self._needs_own_code()
        if single in self.files:
            return "torch", (single,)
        if f"{single}.index.json" in self.files:
            shards = starting_with(posixpath.join(root, "model-"))
            return "torch", (f"{single}.index.json", *shards)
        if quantised := sorted(file for file in self.files if file.endswith(".onnx")):
            raise DataError(
                f"The encoder {self.name} has no model.onnx, and a variant such as {quantised[0]} "
                "may be quantised. To use one all the same, give its path as `--encoder`."
            )
        raise self._no_safe_weights()

    def _max_tokens(self, root: str, architecture: dict[str, Any]) -> int:
        limits = (
            self._json(root, "tokenizer_config.json").get("model_max_length"),
            architecture.get("max_position_embeddings"),
        )
        stated = [int(limit) for limit in limits if limit and 0 < limit < _NO_LIMIT]
        return min(stated, default=_DEFAULT_MAX_TOKENS)

    def _needs_own_code(self) -> DataError:
        return DataError(
            f"The encoder {self.name} needs code of its own, which docsim never runs. If you trust "
            "it, make the vectors yourself and give them as `--embedding-column`."
        )

    def _no_safe_weights(self) -> DataError:
        return DataError(
            f"The encoder {self.name} lacks weights in ONNX or safetensors. A .bin file is a "
            "pickle, which docsim never loads: if you trust it, load the model with "
            "sentence-transformers, save it to a folder, and name that."
        )


def _unsupported(name: str, what: str) -> DataError:
    return DataError(
        f"The encoder {name} has {what}, which docsim cannot run. Make the vectors "
        "yourself and give them as `--embedding-column`."
    )


def _unknown(settings: dict[str, Any], known: Collection[str]) -> Iterator[str]:
    """Yield the dotted name of each nested setting that is set, and neither known nor assumed."""
    for name, value in settings.items():
        if name not in known and isinstance(value, dict):
            yield from (f"{name}.{inner}" for inner in _unknown(value, known))
        elif name not in known and value not in (None, _ASSUMED.get(name)):
            yield name


def _prompts(prompts: dict[str, Any], default: Any) -> tuple[str, str]:
    """Return the prompts of a query and of a document. An empty one counts as stated."""

    def first(*names: str) -> str:
        return str(next((prompts[it] for it in (*names, default) if it in prompts), "") or "")

    return first("query"), first("document", "passage", "corpus")


def _is_plain_bert(architecture: dict[str, Any]) -> bool:
    """Return whether `backends.build_graph` supports this architecture."""
    return (
        architecture.get("model_type") == "bert"
        and architecture.get("hidden_act", "gelu") == "gelu"
        and architecture.get("position_embedding_type", "absolute") == "absolute"
        and "bfloat16" not in (architecture.get("dtype"), architecture.get("torch_dtype"))
        and not architecture.get("is_decoder")
        and not architecture.get("auto_map")
    )
