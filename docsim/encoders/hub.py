"""Fetching a model from the Hugging Face Hub into that library's own cache."""

import inspect
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from docsim.core.monitor import Advance, stage
from docsim.encoders.backends import import_extra, require_backend
from docsim.encoders.config import CONFIG_FILES, ModelConfig, files_in, read_config
from docsim.errors import DataError, DocsimError

_CONFIG_PATTERNS = [*CONFIG_FILES, *(f"[0-9]*/{file}" for file in CONFIG_FILES)]
# sentence-transformers builds a tokenizer of its own, from these.
_TOKENIZER_FILES = ("special_tokens_map.json", "vocab.txt", "vocab.json", "merges.txt")


def fetch(name: str, revision: str | None) -> ModelConfig:
    """Download a model's missing files, and return its configuration.

    A complete model costs no request. The name of the configuration's folder is the revision.
    """
    hub = import_extra("huggingface_hub")
    errors = import_extra("huggingface_hub.errors")
    try:
        return _from_cache(hub, errors, name, revision) or _download(hub, name, revision)
    except DocsimError:
        raise
    except errors.GatedRepoError as error:
        raise DataError(
            f"The encoder {name} is gated. Accept its terms on Hugging Face, and set HF_TOKEN."
        ) from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise DataError(
            f"There is no folder {name}, and Hugging Face has no model of that name. Check the "
            "spelling; a private model needs HF_TOKEN."
        ) from error
    except Exception as error:  # the hub passes on errors of its HTTP client and of the disk
        if import_extra("huggingface_hub.constants").HF_HUB_OFFLINE:
            raise DataError(
                f"The encoder {name} is not yet downloaded, or not whole, and HF_HUB_OFFLINE "
                "forbids downloads. Unset it for one run, or give the model's folder."
            ) from error
        cause = _first_line(error.__cause__ or error)
        raise DataError(
            f"Cannot download the encoder {name}: {cause}. Check the name, the "
            "network and the disk's space, and run again; or give the folder of a copy."
        ) from error


def _from_cache(hub: Any, errors: Any, name: str, revision: str | None) -> ModelConfig | None:
    """Return the configuration of a model that is complete in the hub's cache, or else None."""
    try:
        folder = Path(
            hub.snapshot_download(
                name, revision=revision, allow_patterns=_CONFIG_PATTERNS, local_files_only=True
            )
        )
    except errors.LocalEntryNotFoundError:
        return None
    present, sizes = files_in(folder), _recorded_sizes(folder)
    if sizes is not None:
        config = read_config(name, folder, sizes)
    elif "modules.json" not in present:
        return None  # another program fetched some files, and the pooling would be a guess
    else:
        try:
            config = read_config(name, folder, present)
        except DataError:
            return None
    return config if set(config.files) <= set(present) else None


def _download(hub: Any, name: str, revision: str | None) -> ModelConfig:
    with stage(f"Finding {name}") as advance:
        folder = Path(
            hub.snapshot_download(
                name,
                revision=revision,
                allow_patterns=_CONFIG_PATTERNS,
                tqdm_class=_silent_bar(advance),
            )
        )
    sizes = _record_sizes(hub, name, folder)
    config = read_config(name, folder, sizes)
    require_backend(name, config.backend)  # before hundreds of megabytes come for nothing
    if revision is None:  # or else vectors were already made with it
        config.require_followed(name)
    wanted = config.files
    if config.backend == "torch":
        wanted = [file for file in _TOKENIZER_FILES if file in sizes] + wanted
    _download_missing(hub, name, folder, {file: sizes[file] for file in wanted})
    config = read_config(name, folder, sizes)  # an ONNX graph may name further files
    _download_missing(hub, name, folder, {file: sizes[file] for file in config.files})
    return config


def _download_missing(hub: Any, name: str, folder: Path, sizes: dict[str, int]) -> None:
    if not (missing := [file for file in sizes if not (folder / file).is_file()]):
        return
    with stage(f"Downloading {name}", sum(sizes[file] for file in missing)) as advance:
        # The 0.x releases, which transformers 4 needs, draw a bar of their own.
        takes_bar = "tqdm_class" in inspect.signature(hub.hf_hub_download).parameters
        bar = {"tqdm_class": _silent_bar(advance)} if takes_bar else {}
        for file in missing:
            hub.hf_hub_download(name, file, revision=folder.name, **bar)


def _listing_path(folder: Path) -> Path:
    """Return the path of our list of a revision's files, which tells offline if any is missing."""
    return folder.parents[1] / f"docsim-files-{folder.name}.json"


def _record_sizes(hub: Any, name: str, folder: Path) -> dict[str, int]:
    """Fetch the size in bytes of each file of the repository, and save the list."""
    entries = hub.list_repo_tree(name, revision=folder.name, recursive=True)
    sizes = {entry.path: entry.size for entry in entries if hasattr(entry, "size")}
    with suppress(OSError):  # a cache that is whole may be read-only
        _listing_path(folder).write_text(json.dumps(sizes))
    return sizes


def _recorded_sizes(folder: Path) -> dict[str, int] | None:
    try:
        return dict(json.loads(_listing_path(folder).read_bytes()))
    except (OSError, ValueError):  # missing, or cut off
        return None


def _silent_bar(advance: Advance) -> type:
    """Return a progress bar class for the hub that prints nothing and reports to our monitor."""

    class SilentBar(import_extra("tqdm").tqdm):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options | {"disable": True})

        def update(self, n: float | None = 1) -> None:
            advance(n or 0)

        def update_transfer(self, *arguments: Any, **options: Any) -> None:
            """Do nothing. Without it, a Xet download opens a second bar and counts bytes twice."""

        set_transfer_postfix_str = update_transfer

    return SilentBar


def _first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
