import pytest

from docsim.errors import DataError, UsageError
from docsim.io.encodings import guess_code_page, web_codec
from tests.file_makers import CASES

SENTENCES = [
    ("cp1252", "Le café où l’on dîne coûte 25 € à Zürich"),
    ("cp1252", "It’s “fine” — really"),
    ("cp1252", "Señor García"),
    ("cp1250", "Příliš dlouhá řeč o věcech, které nikdo nečte"),
    ("cp1250", "Proszę o szybką odpowiedź w sprawie błędnej płatności"),
    ("cp1254", "Kartım bu sabah mağazada çalışmadı, yardım eder misiniz"),
    ("cp1250", "Holnap délelőtt küldöm a szerződést és a műszaki leírást"),
    ("cp1250", "Naročilo še vedno čaka, prosim za hiter odgovor"),
    ("cp1250", "Vă rog să trimiteţi factura până mâine şi să mă sunaţi"),
    ("cp1257", "Lūdzu, atsūtiet rēķinu vēlreiz, jo pirmā vēstule nepienāca"),
    ("cp1257", "Prašau atsiųsti sąskaitą dar kartą, ačiū už pagalbą"),
    ("cp1252", "Það er góður dagur í dag og við förum út að ganga"),
    ("cp1252", "As informações estão na reunião de amanhã"),
    ("cp1252", "Søren Müller, José Peña, João Gonçalves, Hélène"),
    ("iso2022_kr", "오늘 아침부터 카드가 되지 않습니다"),
    ("iso2022_jp_2", "今朝からカードが使えません 오늘"),
    ("cp850", "Die Prüfung für größere Geräte fällt aus"),
    ("cp1251", "Моя карта не работает с самого утра, помогите мне пожалуйста"),
    ("koi8-r", "Моя карта не работает с самого утра, помогите мне пожалуйста"),
    ("cp1253", "Η κάρτα μου δεν λειτουργεί από το πρωί, παρακαλώ βοηθήστε με"),
    ("cp932", "今朝からカードが使えません。確認していただけますか。よろしくお願いします。"),
    ("gb18030", "我的银行卡从今天早上开始就不能用了，请你们帮我看一下是什么问题。"),
    ("cp949", "오늘 아침부터 카드가 되지 않습니다. 확인해 주시기 바랍니다."),
]


@pytest.mark.parametrize(("encoding", "text"), SENTENCES, ids=[name for name, _ in SENTENCES])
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


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("gbk_long.csv", "gbk"),
        ("hungarian_cp1250.csv", "cp1250"),
        ("iso2022jp.txt", "iso2022_jp"),
    ],
)
def test_files_that_are_easy_to_misread(read, rewrite, name, encoding):
    content = (CASES / name).read_bytes()
    lines = content.decode(encoding).splitlines()
    texts = [line.partition(",")[2] for line in lines[1:]] if name.endswith("csv") else lines
    assert read(CASES / name).texts == texts
    assert rewrite(CASES / name, name).read_bytes() == content


@pytest.mark.parametrize(("encoding", "text"), SENTENCES, ids=[name for name, _ in SENTENCES])
@pytest.mark.parametrize("repeats", [70, 1500])
def test_long_lines(put, read, encoding, text, repeats):
    line = "a" + (text + " " * (" " in text)) * repeats
    assert read(put("a.txt", f"{line}\n".encode(encoding))).texts == [line]


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        ("iso2022_jp", [b"\x1b$BCmJ8\x1b(J", b"\x1b$@@A5a\x1b(B", b"a\x1b$B$7$?\x1b(J"]),
        ("cp932", [b"\x87\x90", b"\xfb\xfc\x8b\xb4", b"a\xfa\x40"]),
    ],
)
def test_lines_keep_their_own_spelling(put, rewrite, block_size, encoding, lines):
    block_size(5)
    put("a.txt", b"\r\n".join(lines))
    written = rewrite("a.txt", "b.txt", drop=[0], encoding=encoding).read_bytes()
    assert written == b"\r\n".join(lines[1:])


@pytest.mark.parametrize("dropped", range(3))
def test_korean_output_declares_its_character_set_once(put, rewrite, dropped):
    lines = ["오늘 아침\n", "카드\n", "확인\n"]
    put("a.txt", "".join(lines).encode("iso2022_kr"))
    del lines[dropped]
    written = rewrite("a.txt", "b.txt", drop=[dropped]).read_bytes()
    assert written == "".join(lines).encode("iso2022_kr")


def test_terminal_escapes_are_no_encoding(put, read):
    assert read(put("a.txt", "\x1b[1mcafé\x1b(B\x1b[m\n")).texts == ["\x1b[1mcafé\x1b(B\x1b[m"]
    assert not read(put("a.txt", "\x1b[1mbold\x1b(B\x1b[m\n")).warnings


@pytest.mark.parametrize(
    ("label", "codec", "text"),
    [
        ("windows-874", "cp874", "บัตรของฉัน…"),
        ("TIS-620", "cp874", "บัตรของฉัน…"),
        ("ks_c_5601-1987", "cp949", "똠방각하"),
        (" EUC-KR ", "cp949", "똠방각하"),
        ("gb2312", "gb18030", "朱镕基"),
        ("x-gbk", "gb18030", "𠮷"),
        ("x-sjis", "cp932", "①髙橋"),
        ("x-euc-jp", "euc_jis_2004", "①番"),
        ("x-x-big5", "big5hkscs", "我哋"),
        ("iso-8859-8-i", "iso8859-8", "שלום"),
        ("latin1", "cp1252", "“5 €”"),
        ("us-ascii", "cp1252", "“5 €”"),
        ("latin5", "cp1254", "“mağaza”"),
        ("iso885915", "iso8859-15", "5 €"),
        ("x-mac-cyrillic", "mac-cyrillic", "карта"),
        ("utf-7", "utf-7", "5 €"),
    ],
)
def test_a_declared_charset_is_read_as_a_browser_reads_it(label, codec, text):
    assert text.encode(codec).decode(web_codec(label)) == text


@pytest.mark.parametrize("label", ["", "unknown-8bit", "base64", "unicode_escape", "a\0", "é"])
def test_what_is_no_charset_has_no_codec(label):
    assert web_codec(label) is None
