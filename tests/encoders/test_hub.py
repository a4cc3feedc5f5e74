"""Downloads, from a stand-in for the hub on this machine."""

import hashlib
import json
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import Mock
from urllib.parse import unquote, urlsplit

import huggingface_hub
import pytest
from huggingface_hub import constants, file_download, hf_api
from numpy.testing import assert_allclose, assert_array_equal

import docsim
from docsim import DataError, UsageError
from docsim.encoders.config import files_in
from docsim.encoders.encoder import Encoder
from tests.tiny_models import change_json, export, export_apart, make_model, token_ids, unit

NAME, TEXTS = "someone/tiny", ["my card was declined", "the parcel is late"]
IS_OLD_HUB = huggingface_hub.__version__.startswith("0.")
close_session = (
    huggingface_hub.configure_http_backend if IS_OLD_HUB else huggingface_hub.close_session
)


class Hub(ThreadingHTTPServer):
    """Serves one repository. `commits` holds its files by revision, the latest last."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.commits, self.requests, self.cut_off, self.is_gated = {}, [], None, False

    def publish(self, folder):
        revision = f"{len(self.commits) + 1:040}"
        self.commits[revision] = {file: (folder / file).read_bytes() for file in files_in(folder)}

    @property
    def downloads(self):
        return {path.split("/", 5)[5] for path in self.requests if "/resolve/" in path}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, path = self.server, unquote(urlsplit(self.path).path)
        hub.requests.append(path)
        if f"/{NAME}/" not in path:
            self.answer(b"{}", 401, {"X-Error-Code": "RepoNotFound"})
        elif "/revision/" in path:
            revision = path.rpartition("/")[2].replace("main", list(hub.commits)[-1])
            siblings = [{"rfilename": file} for file in hub.commits[revision]]
            self.answer(json.dumps({"id": NAME, "sha": revision, "siblings": siblings}).encode())
        elif "/tree/" in path:
            files = hub.commits[path.rpartition("/")[2]].items()
            tree = [{"type": "file", "path": k, "size": len(v), "oid": oid(v)} for k, v in files]
            self.answer(json.dumps(tree).encode())
        elif hub.is_gated:
            self.answer(b"{}", 403, {"X-Error-Code": "GatedRepo"})
        else:
            revision, file = path.split("/", 5)[4:]
            data = hub.commits[revision][file]
            headers = {"X-Repo-Commit": revision, "ETag": oid(data)}
            self.answer(data, 200, headers, len(data) // 2 if file == hub.cut_off else None)

    do_HEAD = do_GET  # noqa: N815

    def answer(self, body, status=200, headers=None, end=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[:end])

    def log_message(self, *_):
        pass


def oid(data):
    return hashlib.sha1(data).hexdigest()


def point_at(port, monkeypatch):
    endpoint = f"http://127.0.0.1:{port}"
    template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(hf_api.api, "endpoint", endpoint)
    monkeypatch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)


@pytest.fixture
def hub(model, tmp_path, monkeypatch):
    with Hub() as server:
        server.publish(model)
        point_at(server.server_port, monkeypatch)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
        monkeypatch.setattr(file_download, "time", Mock())  # no waiting between retries
        monkeypatch.setenv("no_proxy", "*")
        close_session()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
        close_session()


@pytest.fixture
def disconnect(monkeypatch):
    """Move the hub to a port of ours on which nothing listens."""
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        yield lambda: point_at(deaf.getsockname()[1], monkeypatch)


def encode(name=NAME):
    return Encoder.named(name).encode(TEXTS)


def test_downloads_only_what_it_runs_and_prints_nothing(hub, model, capfd):
    needed = set(files_in(model))
    export(model, "onnx/model_int8.onnx", quantised=True)
    for file in ("pytorch_model.bin", "modeling.py", "README.md"):
        (model / file).write_text("unwanted")
    hub.publish(model)
    assert_array_equal(encode(), encode(model))
    assert hub.downloads == needed
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fetched_by", ["docsim", "another program"])
def test_a_downloaded_model_needs_no_request(hub, tmp_path, fetched_by):
    expected = encode()
    if fetched_by == "another program":  # which keeps no list of the repository's files
        (listing,) = (tmp_path / "hub").glob("*/docsim-files-*.json")
        listing.unlink()
    hub.requests.clear()
    assert_array_equal(Encoder.named(NAME).encode(["new", *TEXTS])[1:], expected)
    assert hub.requests == []


@pytest.mark.parametrize("has_graph", [False, True])
def test_downloads_the_external_data_that_a_graph_names(hub, model, has_graph):
    table = export_apart(model, "onnx/model.onnx", "model.onnx_data", "Constant_7_attr__value")
    (model / "onnx/unused").write_text("x")
    hub.publish(model)
    if has_graph:
        huggingface_hub.snapshot_download(NAME, allow_patterns=["*.json", "*.onnx*"])
    assert_allclose(encode(), [unit(table[token_ids(text)].mean(0)) for text in TEXTS], atol=1e-6)
    assert "onnx/unused" not in hub.downloads
    hub.requests.clear()
    encode()
    assert not hub.requests


def test_a_model_that_is_refused_for_a_setting_is_not_downloaded(hub, model):
    change_json(model / "sentence_bert_config.json", query_length=4)
    hub.publish(model)
    with pytest.raises(DataError, match="query_length"):
        encode()
    assert "model.safetensors" not in hub.downloads


def test_no_network(hub, disconnect):
    disconnect()
    with pytest.raises(DataError, match=f"Cannot download the encoder {NAME}: .*refused.*network"):
        encode()


def test_offline_mode(hub, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(DataError, match=r"not yet downloaded.*HF_HUB_OFFLINE"):
        encode()
    assert hub.requests == []


def test_a_wrong_name_is_one_line_and_writes_nothing(hub, cli, tmp_path):
    (tmp_path / "in.txt").write_text("my card\n")
    result = cli("dedupe", "in.txt", "--encoder", "someone/tyni", "-o", "out.txt", code=1)
    (line,) = result.stderr.splitlines()
    assert "no folder someone/tyni, and Hugging Face has no model of that name" in line
    assert not (tmp_path / "out.txt").exists()


def test_a_gated_model(hub):
    hub.is_gated = True
    with pytest.raises(DataError, match=r"gated.*HF_TOKEN"):
        encode()


@pytest.mark.parametrize("file", ["model.safetensors", "1_Pooling/config.json"])
def test_a_cut_off_download_is_never_used_and_the_next_run_mends_it(hub, model, monkeypatch, file):
    hub.cut_off = file
    with pytest.raises(DataError, match=f"Cannot download the encoder {NAME}: .*run again"):
        encode()
    with monkeypatch.context() as patch:
        patch.setattr(constants, "HF_HUB_OFFLINE", True)
        with pytest.raises(DataError, match="not whole"):
            encode()
    hub.cut_off = None
    assert_array_equal(encode(), encode(model))


def test_a_file_damaged_later_gets_the_command_that_removes_it(hub, tmp_path):
    _ = Encoder.named(NAME).fingerprint
    (weights,) = (tmp_path / "hub").glob("*/snapshots/*/model.safetensors")
    weights.write_bytes(weights.read_bytes()[:1000])
    with pytest.raises(DataError, match=f"cut off, remove it with 'hf cache rm model/{NAME}'"):
        encode()


@pytest.mark.parametrize(
    ("kind", "missing"), [("mpnet", "sentence_transformers"), ("bert", "onnxruntime")]
)
def test_weights_that_cannot_be_run_are_not_downloaded(hub, model, monkeypatch, kind, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    change_json(model / "config.json", model_type=kind)
    hub.publish(model)
    with pytest.raises(UsageError, match="pip install"):
        encode()
    assert "model.safetensors" not in hub.downloads


@pytest.mark.parametrize("given", [None, NAME])
def test_an_index_fetches_its_own_revision_on_a_new_machine(hub, tmp_path, monkeypatch, given):
    docsim.Index.build(TEXTS, encoder=NAME).save(tmp_path / "i.docsim")
    hub.publish(make_model(tmp_path / "newer", seed=1))
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "new machine"))
    monkeypatch.setenv("DOCSIM_ENCODER_CACHE", "off")
    encode()  # the latest is now in the hub's cache
    index = docsim.Index.load(tmp_path / "i.docsim", encoder=given)
    assert index.search(TEXTS[1], k=1).similarity[0, 0] == pytest.approx(1)
    found = docsim.dedupe(TEXTS, against=tmp_path / "i.docsim", method="embedding", encoder=given)
    assert found.similarity == pytest.approx(1)
