import hashlib
import random
from email.message import EmailMessage

import pytest

from docsim.io.formats.mail import fields_and_attachments, message_content, message_text


def invitation():
    message = EmailMessage()
    message["Subject"] = "Grüße aus Köln, " * 6 + "und bis bald"
    message["From"] = "Sender Ä <a@example.org>"
    message["To"] = "b@example.org"
    message["Message-ID"] = "<1@example.org>"
    message.set_content("Das Café öffnet früh.", charset="iso-8859-1", cte="quoted-printable")
    message.add_alternative("<p>Das <b>Café</b> öffnet früh.</p>", subtype="html")
    message.add_attachment("not the body", filename="notes.txt")
    return message.as_bytes()


def test_headers_and_body_are_decoded_and_attachments_are_hashed():
    assert fields_and_attachments(invitation()) == {
        "subject": "Grüße aus Köln, " * 6 + "und bis bald",
        "from": "Sender Ä <a@example.org>",
        "to": "b@example.org",
        "date": None,
        "message_id": "<1@example.org>",
        "in_reply_to": None,
        "body": "Das Café öffnet früh.",
        "attachments": hashlib.sha256(b"not the body\n").hexdigest()[:16],
        "own": "Das Café öffnet früh.",
        "quoted": None,
        "html": "<p>Das <b>Café</b> öffnet früh.</p>\n",
    }


@pytest.mark.parametrize(
    ("data", "body"),
    [
        (b"Content-Type: text/html\n\n<style>p{}</style><p>a &amp; b</p>", "a & b"),
        (b"Content-Type: text/plain; charset=nonsense\n\ncaf\xc3\xa9", "café"),
        (b"Content-Type: text/plain; charset=us-ascii\n\ncaf\xe9 au lait", "café au lait"),
        (b"Content-Type: multipart/mixed; boundary=x\n\nno parts", "no parts"),
        (b"Content-Type: application/pdf\n\n%PDF-1.4", None),
        (b"", None),
    ],
)
def test_odd_bodies(data, body):
    assert fields_and_attachments(data)["body"] == body


def test_raw_and_encoded_words_in_one_header():
    data = "Subject: né =?utf-8?q?=C3?=\n =?utf-8?q?=A9t=C3=A9?= x\n\n".encode()
    assert fields_and_attachments(data)["subject"] == "né été x"


def test_damaged_messages_give_valid_text():
    chance, whole = random.Random(0), invitation()
    nested = b"Content-Type: message/rfc822\n\n" * 2000 + b"deep"
    assert fields_and_attachments(nested)["body"].endswith("deep")
    for _ in range(300):
        data = bytearray(whole)
        for _ in range(12):
            data[chance.randrange(len(data))] = chance.choice(b"\0\n\xff\xe9*=?;\"' ")
        fields = fields_and_attachments(bytes(data))
        assert all(value is None or value.encode() for value in fields.values())
        assert all(value.encode() for _, _, value in message_content(fields).values)
        assert message_text(fields).encode() or not fields["body"]
