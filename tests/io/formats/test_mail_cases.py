"""Which messages stay, in a mailbox and in folders alike."""

import json
import mailbox
from email.message import EmailMessage
from pathlib import Path

import pytest

import docsim
from docsim.io.formats.mail import fields_and_attachments, message_text

pytestmark = pytest.mark.filterwarnings("ignore::docsim.DocsimWarning")

CASES = Path(__file__).parents[2] / "cases"
QUESTION = (
    "Since the storm the pump in the cellar starts every few minutes, even when the sump is dry.\n"
    "I have cleaned the float, checked the valve and replaced the fuse, but nothing has changed.\n"
    "The plumber cannot come before March, and the neighbours complain about the noise at night.\n"
    "Does anybody know what else I could try, or where to borrow a spare one for a few weeks?"
)
QUOTED = "> " + QUESTION.replace("\n", "\n> ")
SIGNATURE = (
    "Facilities desk, Harbour Street office, open on weekdays from eight until five.\n"
    "This message and any files sent with it are confidential and meant only for the addressee.\n"
    "If it has reached you by mistake, please tell the sender at once and then destroy every\n"
    "copy. We accept no liability for damage that is caused by anything which it may contain."
)
NOTE = "The hall is booked for Thursday at seven.\nNora"
OUTLOOK = "From: Ana Ruiz\nSent: Monday, 6 January 2031 10:00\nTo: Ben\nSubject: Pump\n\n"
MAILMAN = "______________________\nchoir mailing list\nhttps://example.org/listinfo/choir"
FOOTERS = [
    MAILMAN,
    "-- \nYou received this message because you are in the group.\nLeave: choir+off@example.org",
    "\nTo unsubscribe from the list of the choir, send an empty message to off@example.org",
    "-=-=-=-=-=-=-\nLinks:\nView online: https://example.org/1\n\nUnsubscribe: x\n-=-=-=-=-=-=-",
    "-----------\nZum Abmelden von dieser Liste schreiben Sie bitte eine Nachricht an den Chor",
]


def mail(body, html=None, *, file=None, **headers):
    message = EmailMessage()
    usual = {"subject": "Pump", "sender": "ana@example.org", "date": "6 Jan 2031 10:00 +0000"}
    for name, value in (usual | headers).items():
        message[{"sender": "From", "id": "Message-ID"}.get(name, name.replace("_", "-"))] = value
    message.set_content(body)
    if html:
        message.add_alternative(html, subtype="html")
    if isinstance(file, bytes):
        message.add_attachment(file, "application", "x-unknown", disposition="inline")
    elif file:
        message.add_attachment(file)
    return message


def reply(body, **headers):
    return mail(body, **{"subject": "Re: Pump", "in_reply_to": "<q@example.org>"} | headers)


@pytest.fixture(params=["mbox", "eml", "maildir"])
def stay(request):
    """Count the messages that `dedupe` keeps."""

    def count(*messages):
        path = Path("in.mbox" if request.param == "mbox" else "in")
        if request.param == "eml":
            path.mkdir()
            for number, message in enumerate(messages):
                (path / f"{number}.eml").write_bytes(message.as_bytes())
        else:
            box = (mailbox.mbox if request.param == "mbox" else mailbox.Maildir)(path)
            for message in messages:
                box.add(message.as_bytes())
            box.close()
        return docsim.dedupe(path).kept.sum()

    return count


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("records/replies.mbox", [True, True, True]),
        ("records/listcopy.mbox", [True, False]),
        ("readers/mail_forwarded", [True, True]),
        ("readers/mail_inline", [True, True]),
        ("readers/content-length.mbox", [True, True]),
    ],
)
def test_cases(name, kept):
    assert docsim.dedupe(CASES / name).kept.tolist() == kept


@pytest.mark.parametrize(
    "body",
    [
        f"Try this.\n\nOn 6 Jan 2031, Ana wrote:\n{QUOTED}",
        f"On Mon, 6 Jan 2031 at 10:00, Ana Ruiz <ana@example.org>\nwrote:\n\n{QUOTED}\n\nTry this.",
        f"Ar 6 Ionawr 2031 am 10:00, ysgrifennodd Ana:\n{QUOTED}\nTry this.",
        f"2031年1月6日 10:00 Ana <ana@example.org>:\n{QUOTED}\nTry this.",
        "> one\nTry\n  AR> two\n| three\nthis.\n>> four",
        "Ana writes:\n\n#one\n#two\nTry this.",
        f"Try this.\n\n-----Original Message-----\n{QUESTION}",
        f"Try this.\n________________________________\n{OUTLOOK}{QUESTION}",
        f"Try this.\n\nVon: Ana\nGesendet: 6. Januar 2031\nAn: Ben\n\n{QUESTION}",
        f"Try this.\nLähettäjä: Ana <ana@example.org>\nLähetetty: 6.1.2031\nAihe: x\n\n{QUESTION}",
        f"Try this.\n\nOn 6 Jan 2031, at 10:00, Ana wrote:\n\n{QUESTION}",
        f"-----Original Message-----\n{QUOTED}\n\nTry this.",
    ],
)
def test_quotations_are_not_in_the_text_but_stay_in_the_body(body):
    fields = fields_and_attachments(reply(body).as_bytes())
    assert message_text(fields).split() == ["Re:", "Pump", "Try", "this."]
    assert fields["body"] == body


def test_blockquotes_are_not_in_the_text_but_stay_in_the_body():
    page = b"Try<div>Ana wrote:</div><BLOCKQUOTE>a<blockquote>b</blockquote>c</BLOCKQUOTE>this"
    fields = fields_and_attachments(b"Content-Type: text/html\n\n" + page)
    assert message_text(fields).split() == ["Try", "this"]
    assert fields["body"] == "Try\nAna wrote:\na\nb\nc\nthis"


@pytest.mark.parametrize(
    "message",
    [
        mail(f"Steps:\n| a | b |\n>From here\nFrom: the top\n{QUESTION}"),
        reply(QUOTED),
        reply(f"{QUOTED}\n-- \nBen"),
        mail(f"See below.\n{OUTLOOK}{QUESTION}", subject="[choir] FW: Pump"),
        mail(f"See below.\n---------- Forwarded message ---------\n{OUTLOOK}{QUESTION}"),
    ],
)
def test_forwards_and_bare_quotations_are_compared_whole(message):
    fields = fields_and_attachments(message.as_bytes())
    assert message_text(fields) == f"{fields['subject']}\n{fields['body']}"


DIFFERENT = {
    "two votes": [reply(f"+1\n{QUOTED}", sender=f"{it}@example.org") for it in ("ann", "anne")],
    "votes with one signature": [reply(f"+1\n{SIGNATURE}", sender=f"{it}@x.org") for it in "ab"],
    "a changed vote": [reply("+1"), reply("-1")],
    "thanks for two answers": [reply("Thanks", in_reply_to=f"<{it}@x.org>") for it in "ab"],
    "answers": [reply(f"{it}\n\n{SIGNATURE}") for it in ("Approved.", "Not approved.")],
    "notes": [mail(f"{it}\n\n{SIGNATURE}") for it in ("Come at noon.", "Stay at home.")],
    "a bare quotation": [mail(QUESTION), mail(QUOTED)],
    "forwards": [mail(f"FYI\n{OUTLOOK}{QUESTION}\nPay {it} euros.") for it in (20, 90)],
    "a forward's note": [mail(f"{it}{OUTLOOK}{QUESTION}", subject="Fw: x") for it in ("", "No\n")],
    "enclosed messages": [mail(QUESTION, file=mail(it)) for it in ("one", "two")],
    "unnamed parts": [mail(QUESTION * 9, file=it) for it in (None, b"one", b"two")],
    "stubs": [mail("Please view this in HTML.", f"<p>{it}</p>") for it in (QUESTION, SIGNATURE)],
    "tickets": [mail(QUESTION, subject=f"[Ticket {it}] Pump") for it in (11, 12)],
    "tags": [mail(f"{NOTE} {NOTE} {NOTE}", subject=f"[{it}] Pump") for it in ("old", "new")],
    "senders": [mail(NOTE, sender=f"{it}@x.org") for it in ("ann", "annabelle")],
    "recipients": [mail(NOTE, to=f"{it}@x.org") for it in "ab"],
    "last lines": [mail(f"{NOTE}\n\n{NOTE}\nUnsubscribe {it}@x.org") for it in "ab"],
    "similar quotations": [reply(f"Yes.\n{QUOTED}\n> {it}") for it in ("Today?", "Never?")],
    "one id, other quotations": [mail(f"Yes.\n> {it}", id="<1@x>") for it in ("Tea?", "Rice?")],
    "days": [mail("The backup is done.", date=f"{it} Jan 2031 10:00 +0000") for it in (6, 7)],
    "one id, other words": [mail(it, id="<1@x>") for it in (QUESTION, SIGNATURE, NOTE)],
    "one id, other subjects": [mail(NOTE, id="<1@x>", subject=it) for it in ("Bill 1", "Bill 2")],
    "one id, a form": [mail(f"New order\n-----\n{it}", id="<1@x>") for it in ("Tea", "Rice")],
    "one id, a lost file": [mail(NOTE, id="<1@x>", file=it) for it in (None, b"score")],
}


@pytest.mark.parametrize("case", DIFFERENT)
def test_different_messages_stay(stay, case):
    assert stay(*DIFFERENT[case]) == len(DIFFERENT[case])


def newsletter(name, day):
    text = f"Dear {name},\nRead online: https://example.org/{day}\n{QUESTION}\n{SIGNATURE}"
    return mail(text, to=f"{name}@example.org", date=f"{day} Jan 2031 10:00", id=f"<{day}@x>")


COPIES = {
    "a newsletter": [newsletter("Ben", 6), newsletter("Cyrus", 8)],
    "a reply sent twice": [reply(f"Try this.\n{QUOTED}", id=f"<{it}@x>") for it in "ab"],
    "a forward sent twice": [mail("See this.", file=mail(QUESTION), id=f"<{it}@x>") for it in "ab"],
    "with and without HTML": [mail(QUESTION), mail(QUESTION, f"<p>{QUESTION}</p>")],
    "two lists": [
        mail(f"{NOTE}\n{FOOTERS[it]}", id="<1@x>", subject=f"[l{it}] x") for it in (0, 1)
    ],
}


@pytest.mark.parametrize("case", COPIES)
def test_copies_go(stay, case):
    assert stay(*COPIES[case]) == 1


LIST = {"subject": "[choir] Pump", "sender": "Ana via choir <choir@x.org>", "id": " <M1@X.org>"}


@pytest.mark.parametrize("footer", FOOTERS)
@pytest.mark.parametrize("body", [f"{NOTE}\n-- \nAlto", f"Yes.\n{QUOTED}", f"Yes.\n{OUTLOOK}Well?"])
def test_a_lists_copy_goes(stay, body, footer):
    assert stay(mail(body, id="<M1@x.org>"), mail(f"{body}\n{footer}", **LIST)) == 1


@pytest.mark.parametrize("part", [{"disposition": "inline"}, {"filename": "message-footer.txt"}])
def test_a_lists_footer_may_be_a_further_part(stay, part):
    page = f"<p>{NOTE}</p>"
    copy = mail(NOTE, page, file=b"score", **LIST)
    copy.add_attachment(MAILMAN, **part)
    assert stay(mail(NOTE, page, file=b"score", id="<M1@x.org>"), copy) == 1


def test_a_deleted_message_does_not_displace_its_copy(put):
    messages = [mail(NOTE, id="<1@x>", X_Mozilla_Status=it) for it in ("0009", "0001")]
    put("a.mbox", b"".join(b"From - \n" + it.as_bytes() + b"\n" for it in messages))
    assert docsim.dedupe(Path("a.mbox")).kept.tolist() == [True, True]


def test_tables_have_the_columns_and_the_whole_body(rewrite):
    row = json.loads(rewrite(CASES / "records/replies.mbox", "a.jsonl").read_text().split("\n")[1])
    assert list(row) == ["subject", "from", "to", "date", "message_id", "body", "attachments"]
    assert "> Since Tuesday" in row["body"]


def test_options_can_name_the_whole_body_of_a_file(put, read):
    put("in/a.eml", reply(f"Try this.\n{QUOTED}").as_bytes())
    assert read("in", text="body").texts == [f"Try this.\n{QUOTED}"]
    assert read("in").texts == ["Re: Pump\nTry this."]


@pytest.mark.parametrize("size", [7, 100, 1 << 20])
@pytest.mark.parametrize(("error", "count"), [(0, 2), (1, 2), (-5, 4), (30, 4), (10**11, 4)])
def test_a_content_length_counts_where_it_is_right(put, read, block_size, size, error, count):
    envelope = "From a@b Thu Jan  1 00:00:00 2026\n"
    body = f"A patch:\n\n{envelope}Subject: inner\n\nshared text\n"
    put("a.mbox", f"{envelope}Subject: s\nContent-Length: {len(body) + error}\n\n{body}\n" * 2)
    block_size(size)
    assert len(read("a.mbox").texts) == count


@pytest.mark.parametrize(
    ("label", "codec", "text"),
    [("windows-874", "cp874", "สวัสดี"), ("x-gbk", "gbk", "你好"), ("us-ascii", "utf-8", "café")],
)
def test_charsets_are_read_as_a_browser_would(label, codec, text):
    head = f"Subject: =?{label}?q?={text.encode(codec).hex('=')}?=\n"
    data = f"{head}Content-Type: text/plain; charset={label}\n\n{text}".encode(codec)
    fields = fields_and_attachments(data)
    assert (fields["subject"], fields["body"]) == (text, text)
