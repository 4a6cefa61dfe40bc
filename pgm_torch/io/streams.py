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
# The first block of text is searched for its form. The others are so many times as long, for speed.
_LATER_BLOCKS = 4
_HEAD_BYTES = 4096
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# By the module that unpacks them, which is imported on demand since some builds of Python lack it.
_COMPRESSIONS = {
    "gzip": ("gzip", rb"\x1f\x8b"),
    "lzma": ("xz", rb"\xfd7zXZ\0"),
    "bz2": ("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)"),
}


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


def _wide_encoding(head: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(head, cp_isolation=_WIDE_ENCODINGS, threshold=1).best()
    return best.encoding if best else "utf-8"


def _count_lines(text: str) -> int:
    """Several times as fast as `str.count`."""
    import numpy as np  # Not before, since `--help` imports this file.

    return int(np.count_nonzero(np.frombuffer(text.encode("ascii", "replace"), np.uint8) == ord("\n")))


def text_blocks(source: Source, line_limit: int = MAX_LINE_LENGTH) -> Iterator[str]:
    """Text in blocks of whole lines, each line ending in a line feed.

    Bytes of a legacy code page become surrogates, so they can be written back as they were.
    """
    encoding = _wide_encoding(source.head) if b"\0" in source.head else "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "replace")
    universal = io.IncrementalNewlineDecoder(decoder, translate=True)
    # The unfinished line is kept in parts: joining them at every block would take quadratic time.
    unfinished: list[str] = []
    unfinished_length = 0
    lines_before = 0
    more = True
    while more:
        wanted = _BLOCK_BYTES * (_LATER_BLOCKS if lines_before else 1)
        raw = source.read(wanted)
        more = len(raw) == wanted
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
