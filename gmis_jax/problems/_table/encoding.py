"""The bytes of a text file as lines, whatever its encoding and line ends."""

import re

# A table has too few words to tell one code page from another, and all agree on its digits.
_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Full-width forms and typographic signs. Unicode's own normalisation would turn 10² into 102.
_PLAIN = {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)} | {
    ord(fancy): plain
    for plain, forms in {"-": "−–", '"': "“”„", "'": "‘’", "": "\ufeff\u200b\x1a"}.items()
    for fancy in forms
}


def lines_of(content: bytes) -> list[str]:
    # Imported late, so that the other problems run where it is not installed.
    import chardet

    if content.startswith(_WORKBOOKS):
        raise ValueError("line 1: this is a workbook or an archive, not text. Export it as CSV.")
    encoding = chardet.detect(content, include_encodings=_ENCODINGS.split())["encoding"]
    text = content.decode(encoding or "cp1252", errors="replace")
    return re.split("\r\n|[\r\n\x85\u2028\u2029]", text.translate(_PLAIN))
