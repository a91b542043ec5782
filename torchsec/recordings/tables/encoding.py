"""Bytes to text, whichever program saved them."""

import codecs
import re
from itertools import islice

import charset_normalizer

# UTF-32 comes first, as its mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What Windows, DOS and old Macs write. A few names are too little to tell rarer ones from these.
CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932, 949, 950, 850)),
    *("gb18030", "euc_jp", "koi8_r", "mac_roman"),
]
# Units' signs, and accents among plain letters. A detector has too little to go by in "°C".
WESTERN = re.compile(
    r"[\x00-\x7f\xa0°±²³µ·€£§\u2013\u2014\u2019“”‰\xd7]+|(?<=[A-Za-z])[À-ÿ]{1,2}(?![À-ÿ])"
    r"|[À-ÿ]{1,2}(?=[A-Za-z])|(?<= )[àÅØ](?![À-ÿ])"
)
CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19]")
COLOURS = re.compile(r"\x1b\[[\d;]*[mK]")  # which a terminal's capture keeps
SAMPLE_BYTES, SAMPLE_WORDS = 4096, 500


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, with "\\n" for every line end, and the encoding's name."""
    encoding = encoding or _detect(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1252', got {encoding!r}.") from None
    except UnicodeError:
        raise ValueError(
            f"It is not {encoding} text throughout. Name its encoding (--encoding)."
        ) from None
    # A logger that loses power leaves zeros at the end, and DOS an end mark.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if CONTROLS.search(text, 0, SAMPLE_BYTES):
        raise ValueError("It holds binary data, not text.")
    if "\x1b" in text:
        text = COLOURS.sub("", text)
    if "\x00" in text:  # within a line, they must not join two numbers into one
        text = re.sub("\x00+", "\ufffd", re.sub("(?m)^\x00+", "", text))
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _detect(content: bytes) -> str:
    for mark, name in MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:SAMPLE_BYTES].rstrip(b"\0")
    if start.count(0) > len(start) / 4:  # every digit in UTF-16 has a zero byte
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # The digits would drown the few words that tell.
    words = re.finditer(rb"[A-Za-z ]{0,20}[\x80-\xff][^\r\n,;\t]*", content)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(words, SAMPLE_WORDS)))
    if not WESTERN.sub("", sample.decode("cp1252", "replace")):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES, threshold=1.0).best()
    return "latin-1" if best is None else best.encoding
