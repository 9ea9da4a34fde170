"""From a path to bytes and text: compression, encodings and line ends are settled here."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
from pathlib import Path
from typing import Any, BinaryIO

from .limits import require_memory

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 4 << 20
# Real matrices compress 3 to 30 times. Small files may do as they like.
_LARGEST_RATIO = 200
_ALWAYS_ALLOWED = 128 << 20
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\ufeff": ""}


def open_binary(path: Path) -> BinaryIO:
    """A seekable stream of the content, unpacked whatever the file's name says."""
    if str(path) == "-" and not path.exists():
        path = Path("/dev/stdin")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    file: BinaryIO = open(path, "rb")  # noqa: SIM115 (the caller closes it)
    if not file.seekable() or path.is_char_device():
        with file:
            file = _drained(file, None)
    start = file.read(8)
    file.seek(0)
    for magic, unpack in _PACKERS.items():
        if start.startswith(magic):
            with file, unpack(file) as stream:
                return _drained(stream, file)
    return file


def _drained(stream: BinaryIO, packed: BinaryIO | None) -> BinaryIO:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        size = content.tell() + content.write(chunk)
        if packed is not None and size > max(_ALWAYS_ALLOWED, _LARGEST_RATIO * packed.tell()):
            raise ValueError(
                f"the archive expands more than {_LARGEST_RATIO} times, which is the limit; "
                "if it is sound, unpack it first"
            )
        require_memory(size, "the unpacked content", 0.25)
    content.seek(0)
    return content


def size_of(stream: BinaryIO) -> int:
    position, size = stream.tell(), stream.seek(0, io.SEEK_END)
    stream.seek(position)
    return size


def read_text(stream: BinaryIO) -> str:
    require_memory(8 * size_of(stream), "reading this much text", 1)
    stream.seek(0)
    return decode(stream.read())


def decode(raw: bytes, errors: str = "strict") -> str:
    """Text with "\\n" line ends and ASCII minus signs."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8", errors)
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"it is cut short, or is not valid {encoding.upper()} text") from None
        # Digits are the same in every code page; only titles can come out wrong.
        text = raw.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError("it is neither text nor a known binary format (.npy, .npz, .mat)")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text.removesuffix("\x1a")
