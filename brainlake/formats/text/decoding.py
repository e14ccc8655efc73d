"""Text files as text, whatever their encoding and line ends."""

import codecs
import re
import unicodedata
from pathlib import Path

from brainlake.errors import FormatError

MAX_TEXT_BYTES = 2**29
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
# Byte-order marks of joined files, zero-width blanks, DOS's end of file, terminal colours.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]|\x1b\\[[\\d;]{0,20}m")


def read_bounded(path: Path) -> bytes:
    """Read all bytes of a file or a pipe, and refuse more than MAX_TEXT_BYTES."""
    if path.stat().st_size <= MAX_TEXT_BYTES:
        with path.open("rb") as file:
            # A pipe has no size, and one read of the limit would allocate all of it.
            raw = file.read() if path.is_file() else file.read(MAX_TEXT_BYTES + 1)
        if len(raw) <= MAX_TEXT_BYTES:
            return raw
    raise FormatError(f"is past the limit for tables and text, {MAX_TEXT_BYTES // 2**20} MiB")


def read_text(path: Path) -> str:
    return decode(read_bounded(path))[0]


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, tuple[str, ...]]:
    """Return the text, and notes on what was guessed. A byte-order mark outranks `encoding`."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    encoding, head = marked or encoding, raw[:400]
    if not encoding and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    notes: tuple[str, ...] = ()
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise FormatError(f"cannot be read as {encoding!r}, which is no known encoding") from None
    except UnicodeDecodeError:
        if encoding and marked != "utf-8":
            raise FormatError(f"is not {encoding} text throughout") from None
        text = _as_windows_text(raw)
        notes = (
            "Some text is not UTF-8 and was read as Windows-1252. If letters look wrong, save the "
            "file as UTF-8. `ingest` and `participants` also take --encoding, such as cp1251.",
        )
    if "\0" in text:
        raise FormatError("is binary, not text: it holds NUL bytes")
    if not text.isascii() or "\x1a" in text or "\x1b" in text:
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, notes


def _as_windows_text(raw: bytes) -> str:
    """Decode bytes that are not valid UTF-8 as Windows-1252.

    A UTF-8 file into which a Windows letter was pasted keeps its other letters.
    """
    text = raw.decode(errors="surrogateescape")
    stray = len(_UNDECODED.findall(text))
    if len(re.findall("[^\0-\x7f]", text)) < 2 * stray:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)


def first_letters(path: Path, count: int) -> str:
    """Return the ASCII letters among a file's first `count` bytes, or "" if it cannot be read.

    That is enough to tell what made the file, in any encoding.
    """
    try:
        with path.open("rb") as file:
            return file.read(count).replace(b"\0", b"").decode("ascii", errors="ignore")
    except OSError:
        return ""


def plain_name(name: str) -> str:
    """Return a name without case, blanks and punctuation, which people and tools vary."""
    return re.sub(r"[\W_]", "", name.casefold())
