"""Turn a user's file into text, however their editor saved it."""

import codecs
import os
import re
from pathlib import Path

from dctmpc.errors import InputError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with Unix line ends. Bytes of an unknown code page become `UNREADABLE`, never a guess."""
    return decode(read_bytes(path, max_bytes))


def read_bytes(path: Path, max_bytes: int, if_large: str = "Check that it is the right file.") -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            raw = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        locked = isinstance(error, PermissionError | BlockingIOError)
        remedy = "Check its permissions, and close any program that locks it." if locked else "Check the path."
        raise InputError(f"{path}: cannot be read ({error.strerror}). {remedy}") from None
    except ValueError:
        raise InputError(f"{str(path)!r}: is not a possible file name. Check the path.") from None
    if too_large or len(raw) > max_bytes:
        raise InputError(f"{path}: is larger than the limit of {max_bytes:,} bytes. {if_large}")
    return raw


def is_legacy(raw: bytes) -> bool:
    """Whether the bytes are in some code page: they are neither marked as Unicode nor valid UTF-8."""
    unmarked = _encoding(raw) == "utf-8" and not raw.startswith(codecs.BOM_UTF8)
    return unmarked and not raw.isascii() and raw.decode(errors="ignore").encode() != raw


def decode(raw: bytes, encoding: str | None = None) -> str:
    text = raw.decode(encoding or _encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a\x00")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unfenced(text: str) -> str:
    """With empty lines for the fence around text that was copied from Markdown."""
    return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if b"\0" in raw[:2]:  # UTF-16 without a mark: the first character is ASCII, so one of its bytes is zero
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"
