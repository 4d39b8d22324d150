"""Telling a file's format from its content, unpacking it within a limit, and decoding its text."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any, cast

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


MAX_BYTES = 2**29
"""The most that is read whole: a text file, an unpacked file, or a Parquet file's columns."""
_MAX_LAYERS = 3

_SIGNATURES = {
    rb"PAR1": "parquet",
    rb"ARROW1": "feather",
    rb"\xff\xff\xff\xff": "arrow stream",
    rb"\$FL[23]": "sav",
    rb"(?s).{0,500}SPSSPORT": "por",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]": "dta",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
}


def refuse_past_limit(size: int, what: str = "The input is") -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} larger than the {MAX_BYTES // 2**20} MiB that can be read whole. Save it as "
            "a Parquet file, which can be read at any size."
        )


def format_of(start: bytes) -> str:
    """From a file's first 1,024 bytes, or more. Anything that is not recognised is "text"."""
    return next((name for mark, name in _SIGNATURES.items() if re.match(mark, start)), "text")


def _zstandard(file: IO[bytes]) -> IO[bytes]:
    import zstandard

    reader = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    return cast(IO[bytes], io.BufferedReader(cast(io.RawIOBase, reader)))


def _only_member(file: IO[bytes]) -> IO[bytes] | None:
    """The one file in a ZIP archive; None if the archive is a workbook."""
    archive = zipfile.ZipFile(file)
    refuse_past_limit(sum(member.file_size for member in archive.infolist()), _UNPACKED)
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
    if "[Content_Types].xml" in names or "content.xml" in names:
        if archive.testzip() is not None:  # A member is not the size that it claims.
            raise zipfile.BadZipFile("a part of the workbook does not match its checksum")
        return None
    if len(names) != 1:
        raise ValueError(
            f"The file is a ZIP archive of {len(names)} files. Unpack the one to read."
        )
    if archive.getinfo(names[0]).flag_bits & 1:
        raise ValueError("The file is a ZIP archive with a password. Unpack it first.")
    return archive.open(names[0])


_UNPACKED = "The input unpacks to something"
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _zstandard,
    rb"PK\x03\x04": _only_member,
}


def unpacked(data: bytes) -> bytes:
    """Without any gzip, bzip2, xz, Zstandard or ZIP compression."""
    for _ in range(_MAX_LAYERS):
        opener = next((o for mark, o in _OPENERS.items() if re.match(mark, data[:16])), None)
        try:
            if opener is None or (stream := opener(io.BytesIO(data))) is None:
                return data
            data = stream.read(MAX_BYTES + 1)
        except (ValueError, ImportError):
            raise
        except Exception as error:  # Each decompressor has errors of its own.
            raise ValueError(f"The compressed file is damaged or cut short: {error}") from None
        refuse_past_limit(len(data), _UNPACKED)
    raise ValueError("The file is compressed several times over. Unpack it first.")
