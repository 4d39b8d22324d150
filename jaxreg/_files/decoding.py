"""From bytes to text."""

import codecs
import re

import charset_normalizer

from jaxreg._files.hints import Hints

_NOT_TEXT = "The file is not text, nor any other format that jaxreg reads."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    *(f"cp{n}" for n in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950)),
]


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark has a zero byte beside every digit and separator.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > len(data[:4096]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _accented_words(data: bytes) -> list[bytes]:
    """The distinct cells that are not ASCII, from the first of them on."""
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 100, 0) if first else 0
    cells = re.split(rb"[\r\n,;\t]", data[start : start + 2**22])
    return list(dict.fromkeys(cell for cell in cells if not cell.isascii()))


def _code_page(data: bytes, hints: Hints) -> str:
    """The likeliest Windows code page. Numbers read the same in all, so only names can suffer."""
    header = data[:65536]
    accented = [name.casefold() for name in hints.columns if not name.isascii()]
    pages = [
        page
        for page in _CODE_PAGES
        if all(name in header.decode(page, "replace").casefold() for name in accented)
    ]
    words = _accented_words(data)
    if pages and not accented:
        sample = b"\n".join(words)
        # Western text has its accents among plain letters. Detectors misjudge short samples.
        if sum(byte > 127 for byte in sample) > len(sample) / 2:
            pages = [
                match.encoding
                for match in charset_normalizer.from_bytes(sample, cp_isolation=pages)
            ] + pages
    for page in pages or _CODE_PAGES:
        try:
            data.decode(page)
        except UnicodeDecodeError:
            continue
        hints.note(
            f"The file is not UTF-8, and was read as {page}, which gives "
            f"{', '.join(repr(word.decode(page, 'replace')[:40]) for word in words[:4])}. If that "
            "looks wrong, name the encoding with --encoding, such as cp1250 for Central Europe."
        )
        return page
    raise ValueError("The file's text encoding could not be recognised. Name it with --encoding.")


def _not_utf8(data: bytes, first_fault: int, hints: Hints) -> str:
    if 0 in data[:4096]:
        raise ValueError(_NOT_TEXT)
    lenient = data.decode("utf-8", "replace")
    faults = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * faults:
        line = data.count(b"\n", 0, first_fault) + 1
        raise ValueError(
            f"The file is UTF-8 but for a stray byte on line {line}. Mend it, or pass --encoding."
        )
    return data.decode(_code_page(data, hints))


def as_utf8(data: bytes, hints: Hints) -> bytes:
    """The text in UTF-8, with no byte-order mark and with "\\n" ending each line."""
    is_plain = hints.encoding is None and data.isascii() and b"\0" not in data
    data = data.rstrip(b"\x1a") if is_plain else _decode(data, hints).encode()
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _decode(data: bytes, hints: Hints) -> str:
    encoding = hints.encoding or _marked(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not a known encoding. Try utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not valid {encoding} at byte {error.start:,}. Name its encoding with "
                "--encoding."
            ) from None
        text = _not_utf8(data, error.start, hints)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} holds a zero byte. {_NOT_TEXT}")
    return text
