import pytest

from docsim.errors import DataError, UsageError
from docsim.io.code_pages import guess_code_page

SENTENCES = [
    ("cp1252", "Le café où l’on dîne coûte 25 € à Zürich"),
    ("cp1252", "It’s “fine” — really"),
    ("cp1252", "Señor García"),
    ("cp1250", "Příliš dlouhá řeč o věcech, které nikdo nečte"),
    ("cp1250", "Proszę o szybką odpowiedź w sprawie błędnej płatności"),
    ("cp1254", "Kartım bu sabah mağazada çalışmadı, yardım eder misiniz"),
    ("cp850", "Die Prüfung für größere Geräte fällt aus"),
    ("cp1251", "Моя карта не работает с самого утра, помогите мне пожалуйста"),
    ("koi8-r", "Моя карта не работает с самого утра, помогите мне пожалуйста"),
    ("cp1253", "Η κάρτα μου δεν λειτουργεί από το πρωί, παρακαλώ βοηθήστε με"),
    ("cp932", "今朝からカードが使えません。確認していただけますか。よろしくお願いします。"),
    ("gb18030", "我的银行卡从今天早上开始就不能用了，请你们帮我看一下是什么问题。"),
    ("cp949", "오늘 아침부터 카드가 되지 않습니다. 확인해 주시기 바랍니다."),
]


@pytest.mark.parametrize(("encoding", "text"), SENTENCES)
def test_code_pages_are_guessed_and_kept(put, read, rewrite, encoding, text):
    content = f"id;text\r\n1;{text}\r\n2;plain\r\n".encode(encoding)
    reading = read(put("a.csv", content))
    assert reading.texts == [text, "plain"]
    assert reading.warned("not UTF-8", "--encoding")
    assert rewrite("a.csv", "b.csv").read_bytes() == content


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(put, read, rewrite, block_size, encoding):
    content = ("plain\n" * 400_000 + "un café crème\n").encode(encoding)
    block_size(1 << 20)
    assert read(put("a.txt", content)).texts[-1] == "un café crème"
    assert rewrite("a.txt", "b.txt").read_bytes() == content


@pytest.mark.parametrize("size", range(4, 9))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_characters_may_straddle_blocks(put, read, block_size, size, encoding):
    block_size(size)
    assert read(put("a.txt", "abc🙂今é\n🙂\n".encode(encoding))).texts == ["abc🙂今é", "🙂"]


@pytest.mark.parametrize("before", ["crème brûlée", "plain"])
def test_damage_is_not_taken_for_a_code_page(put, read, before):
    put("a.txt", f"{before}\n".encode() + b"bad \xff\xfe\n")
    with pytest.raises(DataError, match=r"line 2: not valid utf-8 .*`encoding=`"):
        read("a.txt")


def test_a_wrong_encoding_is_refused(put, read):
    with pytest.raises(DataError, match="line 2: not valid ascii"):
        read(put("a.txt", "a\né\n"), encoding="ascii")
    with pytest.raises(UsageError, match="encoding"):
        read("a.txt", encoding="rot13")


def test_one_long_line_without_spaces_is_not_taken_for_utf8():
    line = ("วันนี้อากาศดีมากเราไปเดินเล่นที่สวนสาธารณะ" * 80).encode("cp874")[:2000]
    assert guess_code_page(line) == "cp874"
