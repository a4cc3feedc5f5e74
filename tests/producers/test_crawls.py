"""Web archives as warcio and wget write them. The pages are model-written."""

import gzip
import io
import json
import shutil
import subprocess
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from warcio import ArchiveIterator, StatusAndHeaders, WARCWriter

from tests.servers import _serving

LETTER = "The café on the harbour road opens early on Monday, and the bread arrives at six."
HTML = {"Content-Type": "text/html; charset=utf-8"}
SITE = {
    "/a": (200, HTML, f"<p>{LETTER}".encode()),
    "/b": (200, HTML | {"Content-Encoding": "gzip"}, gzip.compress(f"<h1>{LETTER}".encode())),
    "/c": (200, {"Content-Type": "text/html; charset=latin1"}, LETTER.encode("latin1")),
    "/logo": (200, {"Content-Type": "image/png"}, b"\x89PNG\r\n" + bytes(9)),
    "/old": (301, HTML | {"Location": "/new"}, b"Moved"),
    "/new": (200, HTML, b"<p>Our choir meets in the old school hall."),
}


def listing(path):
    """Each record's type and the end of its URL. Every digest must be right."""
    with Path(path).open("rb") as file:
        return [
            (it.rec_type, it.rec_headers.get_header("WARC-Target-URI", "").rpartition("/")[2])
            for it in ArchiveIterator(file, check_digests="raise")
            if it.content_stream().read() is not None
        ]


def check(cli, name, site):
    cli("dedupe", name, "-o", "clean.warc.gz")
    assert listing("clean.warc.gz") == [it for it in listing(name) if it[1] not in ("b", "c")]
    assert len(listing(name)) == len(listing("clean.warc.gz")) + 4
    cli("dedupe", name, "-o", "clean.jsonl")
    rows = map(json.loads, Path("clean.jsonl").read_bytes().splitlines())
    assert [row["url"] for row in rows] == [f"{site}/a", f"{site}/new"]


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_warcio(cli, version):
    with Path("crawl.warc.gz").open("wb") as file:
        writer = WARCWriter(file, warc_version=version)
        writer.write_record(writer.create_warcinfo_record("crawl", {"software": "warcio"}))
        for path, (status, headers, body) in SITE.items():
            asked = StatusAndHeaders(f"GET {path} HTTP/1.1", [], is_http_request=True)
            answer = StatusAndHeaders(f"{status} X", list(headers.items()), protocol="HTTP/1.1")
            url, payload = f"http://site.test{path}", io.BytesIO(body)
            writer.write_request_response_pair(
                writer.create_warc_record(url, "request", http_headers=asked),
                writer.create_warc_record(url, "response", payload, len(body), http_headers=answer),
            )
    check(cli, "crawl.warc.gz", "http://site.test")


class ChunkingSite(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        status, headers, body = SITE[self.path]
        self.send_response(status)
        for header in (headers | {"Transfer-Encoding": "chunked"}).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.writelines(b"%x\r\n%s\r\n" % (len(it), it) for it in (body[:4], body[4:], b""))

    def log_message(self, *_arguments):
        pass


@pytest.mark.skipif(not shutil.which("wget"), reason="needs wget")
def test_wget(cli):
    with _serving(ThreadingHTTPServer(("127.0.0.1", 0), ChunkingSite)) as site:
        urls = [site + path for path in SITE if path != "/new"]
        command = ["wget", "--no-config", "--no-proxy", "-qO", "pages", "--warc-file=crawl", *urls]
        subprocess.run(command, check=True)
    check(cli, "crawl.warc.gz", site)
