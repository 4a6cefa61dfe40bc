"""Opening input as people save it: compressed or not, in any usual encoding, with any line end."""

import codecs
import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, BinaryIO

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_DOCUMENT_BYTES, MAX_LINE_LENGTH

PathLike = str | os.PathLike[str]

_BLOCK_BYTES = 1 << 20
_HEAD_BYTES = 4096
# UTF-32 first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# By the module that unpacks them, which is imported on demand since some builds of Python lack it.
_COMPRESSIONS = {
    "gzip": ("gzip", rb"\x1f\x8b"),
    "lzma": ("xz", rb"\xfd7zXZ\0"),
    "bz2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)"),
}
# UTF-16 with no mark shows itself by zero bytes, which are mostly at even places or mostly at odd ones.
_SHARE_OF_ZEROS_IN_UTF16 = 1 / 8


class Source:
    """A stream of bytes whose `head` can be looked at without using it up, even on a pipe."""

    def __init__(self, stream: Any, name: str) -> None:
        self.name = name
        self._stream = stream
        self.head: bytes = stream.read(_HEAD_BYTES)
        self._unread = self.head

    def read(self, count: int = _BLOCK_BYTES, /) -> bytes:
        taken = self._unread[:count]
        self._unread = self._unread[count:]
        return taken + self._stream.read(count - len(taken))

    def peek(self) -> bytes:
        """As `head`, from where the reading has got to."""
        self._unread += self._stream.read(_HEAD_BYTES - len(self._unread))
        return self._unread

    def read_whole(self) -> BinaryIO:
        whole = io.BytesIO()
        while block := self.read(_BLOCK_BYTES):
            whole.write(block)
            check_document_size(whole.tell(), self.name)
        whole.seek(0)
        return whole

    def as_file(self) -> BinaryIO:
        """The stream from its start, with random access. Only a plain file need not be read whole for that."""
        if not isinstance(self._stream, io.BufferedReader) or not self._stream.seekable():
            return self.read_whole()
        self._stream.seek(0)
        return self._stream


class Unpacking:
    """A stream of unpacked bytes, whose faults raise `InputError`."""

    def __init__(self, stream: Any, name: str, kind: str) -> None:
        self._stream = stream
        self._fault = f"{name}: the {kind} data is damaged or cut short"

    def read(self, count: int, /) -> bytes:
        try:
            return self._stream.read(count)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each library has its own kinds.
            raise InputError(f"{self._fault} ({error})") from None


def unpack_source(source: Source) -> Source:
    for module, (kind, signature) in _COMPRESSIONS.items():
        if re.match(signature, source.head):
            return Source(Unpacking(import_module(module).open(source), source.name, kind), source.name)
    return source


def check_document_size(size: int, name: str) -> None:
    if size > MAX_DOCUMENT_BYTES:
        raise InputError(f"{name}: this kind of file is read whole, and the limit is {MAX_DOCUMENT_BYTES >> 20} MiB")


def check_path(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path; got {type(path).__name__}")
    return os.fspath(path)


def check_readable(path: str) -> None:
    """Fail now, not after the files before it, and without opening what may be a pipe."""
    if path == "-":
        return
    if os.path.isdir(path):
        raise InputError(f"{path}: cannot be read: it is a folder")
    if not os.access(path, os.R_OK):
        reason = "permission denied" if os.path.exists(path) else "no such file"
        raise InputError(f"{path}: cannot be read: {reason}")


@contextmanager
def open_source(path: PathLike) -> Iterator[Source]:
    """Open a file, or standard input for "-", and unpack gzip, xz or bz2. Failures to read raise `InputError`."""
    name = check_path(path)
    try:
        if name == "-":
            yield unpack_source(Source(sys.stdin.buffer, "<stdin>"))
        else:
            with open(name, "rb") as file:
                yield unpack_source(Source(file, name))
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    has_many_zeros = max(even, odd) > _SHARE_OF_ZEROS_IN_UTF16 * len(head)
    if has_many_zeros and max(even, odd) > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _count_lines(text: str) -> int:
    """Several times as fast as `str.count`."""
    import numpy as np  # Not before, since `--help` imports this file.

    return int(np.count_nonzero(np.frombuffer(text.encode("ascii", "replace"), np.uint8) == ord("\n")))


def text_blocks(source: Source, line_limit: int = MAX_LINE_LENGTH) -> Iterator[str]:
    """Text in blocks of whole lines, each line ending in a line feed.

    Bytes of a legacy code page become surrogates, so they can be written back as they were.
    """
    encoding = _encoding(source.head)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "replace")
    universal = io.IncrementalNewlineDecoder(decoder, translate=True)
    # The unfinished line is kept in parts: joining them at every block would take quadratic time.
    unfinished: list[str] = []
    unfinished_length = 0
    lines_before = 0
    more = True
    while more:
        raw = source.read(_BLOCK_BYTES)
        more = len(raw) == _BLOCK_BYTES
        # Joined files bring marks in mid-stream, and DOS ends a file with Ctrl-Z.
        text = universal.decode(raw, final=not more)
        if "\ufeff" in text or "\x1a" in text:
            text = text.replace("\ufeff", "").replace("\x1a", "")
        if "\0" in text and not lines_before:
            raise InputError(f"{source.name}: expected text, but it holds binary data")
        if not more and (text or unfinished_length):
            text = text.removesuffix("\n") + "\n"
        rest_of_line = text.find("\n") if "\n" in text else len(text)
        if unfinished_length + rest_of_line > line_limit:
            raise InputError(f"{source.name}:{lines_before + 1}: a line may have at most {line_limit:,} characters")
        end = text.rfind("\n") + 1
        if end:
            yield "".join([*unfinished, text[:end]])
            unfinished = []
            unfinished_length = 0
            lines_before += _count_lines(text)
        unfinished.append(text[end:])
        unfinished_length += len(text) - end


def join_blocks(blocks: Iterator[str], name: str) -> str:
    whole = []
    size = 0
    for block in blocks:
        whole.append(block)
        size += len(block)
        check_document_size(size, name)
    return "".join(whole)


def readable(text: str) -> str:
    """`text` with bytes of a legacy code page shown as Windows-1252, the commonest of them."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return text


def read_text(path: PathLike) -> str:
    with open_source(path) as source:
        return readable(join_blocks(text_blocks(source, MAX_DOCUMENT_BYTES), source.name))
