"""From bytes to text."""

import codecs
import re

import charset_normalizer

from jaxreg._files.hints import Hints

_NOT_TEXT = "The file is not sound CSV, TSV, Excel or Parquet. If it is compressed, unpack it."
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


def _code_page(data: bytes, hints: Hints) -> str:
    """The likeliest Windows code page. Numbers read the same in all, so only names can suffer."""
    header, accented = (
        data[:65536],
        [name.casefold() for name in hints.columns if not name.isascii()],
    )
    pages = [
        page
        for page in _CODE_PAGES
        if all(name in header.decode(page, "replace").casefold() for name in accented)
    ]
    if pages and not accented:
        sample = b"\n".join(
            dict.fromkeys(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", data[: 2**22]))
        )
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
            f"The file is not UTF-8, and was read as {page}. If names look wrong, pass --encoding."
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


def decode(data: bytes, hints: Hints) -> str:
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
