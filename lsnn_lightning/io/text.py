"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

from lsnn_lightning.errors import InputError

# Among more code pages than these, short files are misread. All agree on digits and signs, so the wrong one
# spoils only names and comments. Latin-1 takes the five bytes that mean nothing in cp1252.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# A zero byte, or the start of a zip archive, of rich text, or of UTF-8 that is damaged further on.
NOT_PLAIN = re.compile(r"\0|\A(?:PK\x03|\{\\rtf|\xef\xbb\xbf)")
# Line ends, the end mark of DOS, and invisible characters that come with text pasted from a page.
PLAIN = str.maketrans({"\r": "\n", "\x1a": None, "\ufeff": None, "\u200b": None, "\xa0": " ", "\u202f": " "})


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse anything but an ordinary file of at most `max_bytes`."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if size > max_bytes:
        raise InputError(f"{path}: the file has {size:,} bytes; the limit is {max_bytes:,}")


def read_bytes(path: Path, max_bytes: int) -> bytes:
    check_file(path, max_bytes)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def decode(raw: bytes, path: Path) -> str:
    """The text of the file at `path`, with plain line ends.

    The library ranks its readings by how much they look like prose, and would prefer `âˆ’1` to `−1`. Tables
    and configs are no prose, but nearly all ASCII, so the reading with the largest share of that is taken.
    """
    readings = from_bytes(raw, cp_isolation=ENCODINGS, threshold=float("inf"))
    text = max(map(str, readings), key=_ascii_share).rstrip("\0")
    if NOT_PLAIN.search(text):
        raise InputError(
            f"{path}: not plain text, or cut or damaged. Save a workbook as .xlsx, and the rest as text."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(PLAIN)


def _ascii_share(text: str) -> float:
    return (len(text.encode("ascii", "ignore")) - text.count("\0")) / max(len(text), 1)
