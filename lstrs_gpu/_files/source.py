"""From a path to bytes and text: compression, encodings and line ends are settled here."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from .limits import require_memory
from .variables import MissingVariable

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
# What SciPy, h5py, tarfile and zipfile say of a file that ends too soon.
_ENDED_EARLY = re.compile("could not read bytes|truncated|unexpected end of data|not a zip file")
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\ufeff": ""}
# The full-width forms of East Asian keyboards.
_LOOKALIKES |= {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-.,"}


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Turns whatever a faulty file causes into a ``ValueError`` that begins with its name."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, PermissionError, ImportError):
        raise
    except MissingVariable as error:
        raise MissingVariable(f"{path}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path}: it declares more than memory can hold") from None
    except Exception as error:
        # The libraries beneath raise all manner of errors on a broken file.
        ended = isinstance(error, EOFError) or _ENDED_EARLY.search(str(error))
        state = "is cut short" if ended else "cannot be read"
        raise ValueError(f"{path}: it {state} ({type(error).__name__}: {error})") from error


def open_binary(path: Path) -> BinaryIO:
    """A seekable stream of the content, unpacked whatever the file's name says."""
    with errors_naming(path):
        return _unpacked(_seekable(path))


def _seekable(path: Path) -> BinaryIO:
    if str(path) == "-" and not path.exists():
        if not hasattr(sys.stdin, "buffer"):
            raise ValueError("there is no standard input to read")
        if sys.stdin.buffer.seekable():
            # The matrix and its vector may both come from a redirected file.
            sys.stdin.buffer.seek(0)
        return _drained(sys.stdin.buffer, None)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    file: BinaryIO = open(path, "rb")  # noqa: SIM115 (the caller closes it)
    if file.seekable() and not path.is_char_device():
        return file
    with file:
        return _drained(file, None)


def _unpacked(file: BinaryIO) -> BinaryIO:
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
    """Text with "\\n" line ends and ASCII digits and signs."""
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
