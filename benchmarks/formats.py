"""Reading and writing: our scanners beside the libraries' readers, and dedupe in each format."""

import json
import mailbox
import math
import re
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet

from benchmarks.harness import (
    DOCSIM,
    WORK,
    Run,
    corpus_file,
    mix_file,
    print_table,
    read_texts,
    run_process,
    run_sections,
)
from docsim.core.monitor import muted
from docsim.core.resources import slices
from docsim.io import Corpus, Outputs
from docsim.io.formats.warc_records import WarcReader
from docsim.io.options import DEFAULT_RECORD_SIZE
from docsim.io.storage.files import File


def mix_as(data: Path, extension: str) -> Path:
    """The mix in another format, converted the first time it is asked for."""
    mix, path = mix_file(data), WORK / f"mix.{extension}"
    if not path.exists():
        with Corpus(mix, {}) as corpus, Outputs([path], [corpus]) as outputs:
            outputs.write_kept(path, corpus, np.ones(len(corpus.read()), bool))
    return path


def cpu_seconds(work: Callable[[Path], int], path: Path) -> tuple[float, int]:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        count = work(path)
        seconds.append(time.process_time() - start)
    return min(seconds), count


def with_docsim(path: Path) -> int:
    return sum(map(len, Corpus(path, {}, threads=1).batches()))


def with_arrow_json(path: Path) -> int:
    schema = pa.schema([("id", pa.int64()), ("text", pa.large_string())])
    reading = pyarrow.json.ReadOptions(use_threads=False, block_size=4 << 20)
    parsing = pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore")
    return sum(map(len, pyarrow.json.open_json(path, reading, parsing)))


def with_arrow_csv(path: Path) -> int:
    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=4 << 20)
    parsing = pyarrow.csv.ParseOptions(newlines_in_values=True)
    types = pyarrow.csv.ConvertOptions(column_types={"id": pa.string(), "text": pa.string()})
    return sum(map(len, pyarrow.csv.open_csv(path, reading, parsing, types)))


def line_by_line(loads: Callable[[bytes], dict]) -> Callable[[Path], int]:
    def read(path: Path) -> int:
        with path.open("rb", buffering=1 << 20) as lines:
            return sum(loads(line)["text"] is not None for line in lines)

    return read


def readers(data: Path) -> None:
    """The libraries give neither a record's own bytes nor its line, so this flatters them."""
    import orjson

    contestants = {
        "jsonl": {
            "docsim": with_docsim,
            "pyarrow.json": with_arrow_json,
            "orjson": line_by_line(orjson.loads),
            "json": line_by_line(json.loads),
        },
        "csv": {"docsim": with_docsim, "pyarrow.csv": with_arrow_csv},
    }
    rows = []
    for extension, works in contestants.items():
        path = mix_as(data, extension)
        results = {name: cpu_seconds(work, path) for name, work in works.items()}
        for name, (seconds, count) in results.items():
            ratio = seconds / results["docsim"][0]
            rows.append([extension, name, f"{count:,}", f"{seconds:.2f}", f"{ratio:.1f}"])
    header = ["Format", "Reader", "Rows", "CPU seconds", "Times docsim's"]
    print_table("Reading the mix's ids and texts on one thread", header, rows)


def _print_beside_jsonl(title: str, runs: dict[str, Run], jsonl: Run) -> None:
    rows = [
        [
            name,
            f"{json.loads(run.stdout)['removed']:,}",
            f"{run.seconds:.2f}",
            f"{run.seconds / jsonl.seconds:.2f}",
        ]
        for name, run in runs.items()
    ]
    print_table(title, ["Input and output", "Removed", "Seconds", "Times JSONL's"], rows)


def dedupe(data: Path) -> None:
    runs = {}
    for extension in ("jsonl", "csv", "parquet"):
        output = WORK / f"formats-clean.{extension}"
        command = [*DOCSIM, "dedupe", mix_as(data, extension), "-o", output, "--json"]
        command += ["--shingle=word:5", "--threshold=0.8"]
        runs[extension] = run_process(command, repeats=3, output=output)
        output.unlink()
    _print_beside_jsonl("`docsim dedupe` of the mix in each format", runs, runs["jsonl"])


def _gzip_6(content: bytes) -> bytes:
    return subprocess.run(["gzip", "-6"], input=content, capture_output=True, check=True).stdout


def packed_mix(data: Path, name: str, pack: Callable[[bytes], bytes], shards: int = 1) -> Path:
    """A folder of the mix as the usual tools compress it, made the first time it is asked for."""
    folder = WORK / f"mix-{shards}-{name}"
    if not folder.exists():
        partial = WORK / f"{folder.name}-partial"
        partial.mkdir(exist_ok=True)
        with mix_file(data).open("rb") as file:
            lines = file.readlines()
        for number, part in enumerate(slices(len(lines), -(-len(lines) // shards))):
            (partial / f"{number:02}.jsonl.{name}").write_bytes(pack(b"".join(lines[part])))
        partial.rename(folder)
    return folder


def compressed(data: Path) -> None:
    inputs = {
        "Plain": (mix_file(data), "jsonl"),
        "gzip": (packed_mix(data, "gz", _gzip_6), "jsonl.gz"),
        "gzip, from 16 shards": (packed_mix(data, "gz", _gzip_6, 16), "jsonl.gz"),
        "zstd": (packed_mix(data, "zst", pa.Codec("zstd", 3).compress), "jsonl.zst"),
    }
    seconds, sizes, usual_size = dict.fromkeys(inputs, math.inf), {}, 0
    for _ in range(5):  # in turns, so that a busy host slows all alike
        for name, (path, extension) in inputs.items():
            output = WORK / f"formats-clean.{extension}"
            run = run_process([*DOCSIM, "dedupe", path, "-o", output], output=output)
            usual_size = usual_size or len(_gzip_6(output.read_bytes()))
            seconds[name], sizes[name] = min(seconds[name], run.seconds), output.stat().st_size
            output.unlink()
    rows = [
        [name, f"{own:.2f}", f"{own / seconds['Plain']:.2f}", f"{sizes[name] / usual_size:.3f}"]
        for name, own in seconds.items()
    ]
    header = ["Input and output", "Seconds", "Times the plain run's", "Size, times `gzip -6`'s"]
    print_table("`docsim dedupe` of the mix, compressed, with no flags", header, rows)


def citation_files(data: Path) -> dict[str, Path]:
    """10,000 texts of the mix, as the abstracts of citations and as the bodies of messages."""
    templates = {
        "ris": "TY  - JOUR\nTI  - {1}\nAU  - Author, A.\nPY  - 2020\nAB  - {2}\nER  - \n\n",
        "bib": "@article{{k{0},\n title = {{{1}}},\n year = 2020,\n abstract = {{{2}}}\n}}\n\n",
        "mbox": "From a@example.org Mon Jan  1 09:00:00 2024\nSubject: {1}\n\n> {2}\n\n",
    }
    texts = [" ".join(re.findall(r"\w+", text)) for text in read_texts(mix_file(data))[:10_000]]
    paths = {extension: WORK / f"records.{extension}" for extension in templates}
    for extension, template in templates.items():
        filled = (template.format(row, text[:60], text) for row, text in enumerate(texts))
        paths[extension].write_text("".join(filled), "utf-8")
    return paths


def records(data: Path) -> None:
    """Our parsers exist because no library gives a record's own bytes. This is what they cost."""
    import bibtexparser
    import rispy

    def with_mailbox(path: Path) -> int:
        with closing(mailbox.mbox(path)) as messages:
            return sum(bool(message.get_payload(decode=True)) for message in messages)

    libraries = {
        "ris": ("rispy", lambda path: len(rispy.loads(path.read_text("utf-8")))),
        "bib": ("bibtexparser", lambda path: len(bibtexparser.parse_file(str(path)).entries)),
        "mbox": ("mailbox", with_mailbox),
    }
    rows = []
    for extension, path in citation_files(data).items():
        name, library = libraries[extension]
        with muted():
            (ours, count), (theirs, same) = (
                cpu_seconds(with_docsim, path),
                cpu_seconds(library, path),
            )
        assert count == same
        rows.append([extension, f"{ours:.2f}", name, f"{theirs:.2f}", f"{theirs / ours:.1f}"])
    header = ["Format", "docsim's CPU seconds", "Library", "Its CPU seconds", "Times docsim's"]
    print_table("Reading 10,000 records on one thread", header, rows)


def mix_as_chats(data: Path, extension: str) -> Path:
    """Each text of the mix as a user's turn and an assistant's, cut at the space in its middle."""
    lines, path = WORK / "mix-chats.jsonl", WORK / f"mix-chats.{extension}"
    if not lines.exists():
        with lines.open("w", encoding="utf-8") as file:
            for row, text in enumerate(read_texts(mix_file(data))):
                cut = max(0, text.find(" ", len(text) // 2))
                halves = {"user": text[:cut], "assistant": text[cut:]}
                turns = [{"role": role, "content": half} for role, half in halves.items()]
                file.write(json.dumps({"id": row, "messages": turns}, ensure_ascii=False) + "\n")
    if not path.exists():
        pyarrow.parquet.write_table(pyarrow.json.read_json(lines), path)
    return path


def chats(data: Path) -> None:
    runs = {}
    for extension in ("jsonl", "parquet"):
        conversations = mix_as_chats(data, extension)
        runs[extension, "The mix"] = [mix_as(data, extension)]
        runs[extension, "Chats"] = [conversations]
        runs[extension, "Chats, `--conflicts ignore`"] = [conversations, "--conflicts=ignore"]
    seconds, removed = dict.fromkeys(runs, math.inf), {}
    for _ in range(7):  # in turns, so that a busy host slows all alike
        for key, arguments in runs.items():
            output = WORK / f"formats-clean.{key[0]}"
            run = run_process([*DOCSIM, "dedupe", *arguments, "-o", output, "--json"])
            output.unlink()
            seconds[key] = min(seconds[key], run.seconds)
            removed[key] = json.loads(run.stdout)["removed"]
    rows = [
        [*key, f"{removed[key]:,}", f"{own:.2f}", f"{own / seconds[key[0], 'The mix']:.2f}"]
        for key, own in seconds.items()
    ]
    header = ["Input and output", "Rows", "Removed", "Seconds", "Times the mix's"]
    print_table("`docsim dedupe` of conversations", header, rows)


def mix_as_wet(data: Path) -> tuple[Path, Path]:
    """Every third text of the mix as a WET file with Common Crawl's headers, and as JSONL."""
    lines = corpus_file("mix-third", lambda: read_texts(mix_file(data))[::3])
    path = lines.with_suffix(".wet")
    if not path.exists():
        records = [b"WARC/1.0\r\nWARC-Type: warcinfo\r\nContent-Length: 0\r\n\r\n\r\n\r\n"]
        for row, text in enumerate(map(str.encode, read_texts(lines))):
            head = (
                f"WARC/1.0\r\nWARC-Type: conversion\r\nWARC-Target-URI: http://a.example/{row}\r\n"
                f"WARC-Date: 2030-01-05T10:00:00Z\r\nWARC-Record-ID: <urn:uuid:{row:036}>\r\n"
                f"WARC-Refers-To: <urn:uuid:{row:036x}>\r\nWARC-Block-Digest: sha1:{row:032}\r\n"
                f"Content-Type: text/plain\r\nContent-Length: {len(text)}\r\n\r\n"
            )
            records.append(head.encode() + text + b"\r\n\r\n")
        path.write_bytes(b"".join(records))
    return path, lines


def archives(data: Path) -> None:
    """warcio gives a record's content but not its bytes, which an output needs."""
    from warcio import ArchiveIterator

    def with_splitter(path: Path) -> int:
        records = WarcReader(File(str(path)), DEFAULT_RECORD_SIZE)
        return sum(len(record.data[record.body]) for record in records)

    def with_warcio(path: Path) -> int:
        with path.open("rb") as file:
            return sum(len(record.content_stream().read()) for record in ArchiveIterator(file))

    wet, lines = mix_as_wet(data)
    (ours, size), (theirs, same) = cpu_seconds(with_splitter, wet), cpu_seconds(with_warcio, wet)
    assert size == same
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / ours:.1f}"]
        for name, seconds in {"docsim": ours, "warcio's `ArchiveIterator`": theirs}.items()
    ]
    title = f"Splitting a WET file of {wet.stat().st_size / 1e6:.0f} MB into records"
    print_table(title, ["Reader", "CPU seconds", "Times docsim's"], rows)
    runs = {}
    for name, path in {"JSONL": lines, "WET": wet}.items():
        output = WORK / f"formats-clean{path.suffix}"
        command = [*DOCSIM, "dedupe", path, "-o", output, "--json"]
        runs[name] = run_process(command, repeats=3, output=output)
        output.unlink()
    _print_beside_jsonl("`docsim dedupe` of a third of the mix", runs, runs["JSONL"])


if __name__ == "__main__":
    run_sections(
        __doc__,
        {
            "readers": readers,
            "dedupe": dedupe,
            "compressed": compressed,
            "records": records,
            "chats": chats,
            "archives": archives,
        },
    )
