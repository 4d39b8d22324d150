"""Telling a file's format from its content, and unpacking it within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import IO, Any, cast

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
