"""From a text file's bytes to UTF-8."""

import re

from jaxreg._files.hints import Hints

_EXAMINED_BYTES = 2**20


def as_utf8(data: bytes, hints: Hints) -> bytes:
    """The text in UTF-8, with no byte-order mark and with "\\n" ending each line."""
    encoding = hints.encoding or _detected(data)
    if not (encoding == "utf-8" and data.isascii()):
        data = _decoded(data, encoding, hints).lstrip("\ufeff").encode()
    data = data.rstrip(b"\x1a\0")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"Line {line} holds a zero byte, which is no part of any text. Remove it.")
    return data


def _detected(data: bytes) -> str:
    import chardet  # It is slow, and only text needs it.

    encoding = chardet.detect(
        data,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        max_bytes=_EXAMINED_BYTES,
        prefer_superset=False,
        compat_names=False,
    )["encoding"]
    if encoding is None:
        raise ValueError(
            "The file is not text, nor any other format that jaxreg reads. Export the table as "
            "CSV, or if it is text, name its encoding with --encoding."
        )
    return "utf-8" if encoding == "ascii" else encoding


def _decoded(data: bytes, encoding: str, hints: Hints) -> str:
    """A detector can misjudge a short file, so a note shows what it gave."""
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not a known encoding. Try utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"The file is not valid {encoding} at byte {error.start:,}. Name its encoding with "
            "--encoding, such as cp1252 for Western Europe."
        ) from None
    if hints.encoding is None and not encoding.startswith("utf-8"):
        word = re.search(r"[\w ]{0,20}[^\x00-\x7f][\w ]{0,20}", text[:_EXAMINED_BYTES])
        example = f", which gives {word[0]!r}" if word else ""
        hints.note(
            f"The file is not UTF-8, and was read as {encoding}{example}. If that is wrong, name "
            "the encoding with --encoding, such as cp1252 for Western Europe."
        )
    return text
