import gzip
import os
import pickle
import random
import stat
import tarfile
import tempfile
import zipfile
from pathlib import Path

import fsspec
import pytest

from docsim.errors import DataError, UsageError
from docsim.io import Corpus
from docsim.io.storage.archives import Archive, safe_names
from tests.file_makers import make_archive, put_all, tree

KINDS = ["a.zip", "a.tar", "a.tar.gz", "a.tgz", "a.tar.bz2", "a.tar.xz"]


def random_files(chance):
    files = {}
    for number in range(chance.randint(2, 12)):
        folder = chance.choice(["", "é/", "x y/deep/", "long" * 30 + "/"]) if number else ""
        text = "".join(chance.choices(["oak ", "今\r\n", "é\n", "x" * 9000], k=chance.randrange(9)))
        files[f"{folder}{number}{chance.choice(['.py', '.txt', '.log', ''])}"] = text.encode()
    return files


@pytest.mark.parametrize("name", ["folder", *KINDS])
@pytest.mark.parametrize("seed", range(4))
def test_kept_files_come_out_as_they_went_in(read, rewrite, name, seed):
    chance = random.Random(seed)
    files = dict(sorted(random_files(chance).items()))
    (put_all if name == "folder" else make_archive)(name, files)
    reading = read(name, format="files")
    assert reading.ids == list(files)
    assert reading.texts == [content.decode() for content in files.values()]
    drop = chance.sample(range(len(files)), 2)
    kept = {path: files[path] for row, path in enumerate(files) if row not in drop}
    assert tree(rewrite(name, "out", drop=drop, format="files", hold=seed % 2)) == kept


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_tables_in_an_archive(read, rewrite, name):
    files = {
        "a.csv": "text\noak\n",
        "b.jsonl.gz": gzip.compress(b'{"text":"elm"}\n'),
        "c.parquet": rewrite(["ash"], "c.parquet").read_bytes(),
        "d.xlsx": rewrite(["yew"], "d.xlsx").read_bytes(),
    }
    assert read(make_archive(name, files)).texts == ["oak", "elm", "ash", "yew"]
    assert read(rewrite(name, "out", drop=[1])).texts == ["oak", "ash", "yew"]


def test_the_wrapping_folder_is_no_label(read):
    reading = read(make_archive("a.zip", {"all/x/1.txt": "a", "all/y/2.txt": "b"}), labels=True)
    assert (reading.ids, reading.labels) == (["all/x/1.txt", "all/y/2.txt"], ["x", "y"])


def test_several_archives_stay_apart(rewrite):
    names = tuple(make_archive(name, {"x.txt": name}) for name in ("a.zip", "b.tar"))
    assert tree(rewrite(names, "out")) == {"a.zip/x.txt": b"a.zip", "b.tar/x.txt": b"b.tar"}


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("name", ["a.zip", "a.tar"])
def test_no_name_leaves_the_output_or_overwrites_another(read, rewrite, name):
    names = ["../up.txt", f"{Path.cwd()}/root.txt", "..\\..\\back.txt", "C:\\drive.txt", "up.txt"]
    names += [
        "x.txt",
        "x.txt",
        "X.TXT",
        "x~2.txt",
        "x.txt/y.txt",
        "d/../../z.txt",
        "n" * 300 + ".txt",
    ]
    make_archive(name, [(path, str(number)) for number, path in enumerate(names)])
    assert read(name).warned("unsafe or repeated", "../up.txt")
    Path("deep").mkdir()
    written = tree(rewrite(name, "deep/out"))
    assert sorted(map(int, written.values())) == list(range(len(names)))
    assert set(tree(".")) == {name, *(f"deep/out/{path}" for path in written)}


def test_any_names_become_safe_and_distinct():
    chance = random.Random(0)
    pieces = ["a", "A", "/", "\\", "..", ".", " ", "C:", "~2", "::", "é", "e\u0301"]
    for _ in range(300):
        names = safe_names(
            ["".join(chance.choices(pieces, k=chance.randrange(5))) for _ in "x" * 9]
        )
        folded = {name.lower() for name in names}
        assert len(folded) == 9
        assert not any(one.startswith(f"{other}/") for one in folded for other in folded)
        assert all(
            Path("out", name).resolve().is_relative_to(Path("out").resolve()) for name in names
        )
        assert not any("\\" in name or "::" in name for name in names)


def test_links_are_not_followed(put, read):
    put("outside.txt", "private")
    soft, hard = tarfile.TarInfo("soft.txt"), tarfile.TarInfo("hard.txt")
    soft.type, soft.linkname = tarfile.SYMTYPE, "outside.txt"
    hard.type, hard.linkname = tarfile.LNKTYPE, "a.txt"
    reading = read(make_archive("a.tar", [("a.txt", "oak"), (soft, ""), (hard, "")]))
    assert (reading.ids, reading.texts) == (["a.txt", "hard.txt"], ["oak", "oak"])
    assert reading.warned("link", "soft.txt")
    link = zipfile.ZipInfo("soft.txt")
    link.external_attr = stat.S_IFLNK << 16
    assert read(make_archive("a.zip", [("a.txt", "oak"), (link, "outside.txt")])).ids == ["a.txt"]


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_what_unpacks_to_too_much_is_refused(read, name):
    make_archive(name, {f"{number}.txt": "a" * 500_000 for number in range(8)})
    with pytest.raises(DataError, match=r"unpacks to more than .*max_record_size"):
        read(name, max_record_size="1MB")
    assert len(read(name, max_record_size="5MB").texts) == 8


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_a_cut_off_archive_is_refused(read, name, share):
    make_archive(name, {f"{number}.txt": os.urandom(256).hex() for number in range(20)})
    os.truncate(name, int(Path(name).stat().st_size * share))
    with pytest.raises(DataError, match=r"^a\..*cannot be unpacked"):
        read(name)


def test_a_damaged_member_is_named(put, read):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("x.txt", "oak shelf")
    put("a.zip", Path("a.zip").read_bytes().replace(b"oak", b"elm"))
    with pytest.raises(DataError, match=r"a\.zip/x\.txt: .*CRC"):
        read("a.zip")


def test_a_compressed_tar_is_unpacked_once_in_each_process(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    unpack, calls = Archive._unpack, []
    monkeypatch.setattr(Archive, "_unpack", lambda self: calls.append(1) or unpack(self))
    with Corpus(make_archive("a.tgz", {f"{n}.txt": str(n) for n in range(5)}), {}) as corpus:
        assert len(corpus.read()) == 5
        tasks = [pickle.dumps(shard) for shard in corpus.shard(0).split(1)]
    assert (len(calls), list(tree("."))) == (1, ["a.tgz"])
    texts = [next(pickle.loads(task).batches()).texts[0].as_py() for task in tasks]
    assert (len(calls), texts) == (2, list("01234"))


def test_an_archive_is_an_input(rewrite):
    Path("link.csv").symlink_to(make_archive("a.zip", {"x.txt": "oak"}))
    for target in ("a.zip", "a.zip/", "link.csv"):
        with pytest.raises(UsageError, match="the input"):
            rewrite("a.zip", target)


def test_content_tells_an_archive_from_a_workbook(read, rewrite):
    assert read(rewrite(["oak"], "a.xlsx").rename("book.zip")).texts == ["oak"]
    for name in ("a.zip", "a.tgz"):
        assert read(Path(make_archive(name, {"x.txt": name})).replace("download")).texts == [name]


def test_a_remote_archive(read):
    memory = fsspec.filesystem("memory")
    memory.put(make_archive("a.zip", {"x.csv": "text\noak\n"}), "/far/a.zip")
    try:
        assert read("memory://far/a.zip").texts == ["oak"]
    finally:
        memory.rm("/far", recursive=True)
