"""The bytes of a text file as lines, whatever its encoding and line ends."""

import codecs
import re

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Full-width forms and typographic signs. Unicode's own normalisation would turn 10² into 102.
_PLAIN = {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)} | {
    ord(fancy): plain
    for plain, forms in {"-": "−–", '"': "“”„", "'": "‘’", "": "\ufeff\u200b\x1a"}.items()
    for fancy in forms
}


def lines_of(content: bytes) -> list[str]:
    if content.startswith(_WORKBOOKS):
        raise ValueError("line 1: this is a workbook or an archive, not text. Export it as CSV.")
    return re.split("\r\n|[\r\n\x85\u2028\u2029]", _decoded(content).translate(_PLAIN))


def _decoded(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    if b"\0" in content:
        # Only the right encoding turns a table into digits and nothing unprintable.
        texts = [content.decode(name, errors="replace") for name in ("utf-8", *_WIDE_ENCODINGS)]
        return max(texts, key=lambda text: len(re.findall("[0-9]", text)) - text.count("\0"))
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and separators, so any of them gives the same numbers.
        return content.decode("cp1252", errors="replace")
