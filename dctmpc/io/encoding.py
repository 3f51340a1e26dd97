"""Turn a user's file into text, however their editor saved it."""

import json
import os
import re
from pathlib import Path

from dctmpc.errors import InputError

UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a Unicode file, with Unix line ends. Bytes of a code page become `UNREADABLE`, never a guess."""
    raw = read_bytes(path, max_bytes)
    return plain(raw.decode(json.detect_encoding(raw), "replace")).rstrip("\0")


def decoded(raw: bytes) -> tuple[str, bool]:
    """A table's text in the first encoding that fits all of it, and whether that is a code page."""
    from bs4.dammit import UnicodeDammit  # slow to import, and most campaigns have no table

    encodings = [json.detect_encoding(raw), "cp1252", "latin-1"]
    found = UnicodeDammit(raw.removesuffix(b"\x1a") or b"\n", user_encodings=encodings)  # It warns of no bytes.
    return found.unicode_markup or "", found.original_encoding in encodings[1:]


def plain(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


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


def unfenced(text: str) -> str:
    """With empty lines for the fence around text that was copied from Markdown."""
    return re.sub(r"(?m)^```\w* *$", "", text) if "`" in text else text
