"""QC pictures, told by their content and checked for being whole."""

from pathlib import Path

from brainlake.errors import FormatError

MAX_PICTURE_BYTES = 2**26
# How a file of each media type starts, and what stands near its end.
_MARKS = {
    "image/png": (b"\x89PNG\r\n\x1a\n", b"IEND"),
    "image/jpeg": (b"\xff\xd8\xff", b"\xff\xd9"),
    "image/gif": (b"GIF8", b";"),
}


def read_picture_file(path: Path) -> tuple[bytes, str]:
    """Read a PNG, JPEG, GIF or SVG file, and return its bytes and their media type."""
    if path.stat().st_size > MAX_PICTURE_BYTES:
        raise FormatError(f"is past the limit for pictures, {MAX_PICTURE_BYTES // 2**20} MiB")
    raw = path.read_bytes()
    found = [(kind, end) for kind, (start, end) in _MARKS.items() if raw.startswith(start)]
    if not found and b"<svg" not in raw[:4096]:
        raise FormatError("is not a PNG, JPEG, GIF or SVG picture")
    media_type, end = found[0] if found else ("image/svg+xml", b"svg>")
    if end not in raw[-256:]:
        raise FormatError("is cut short")
    return raw, media_type
