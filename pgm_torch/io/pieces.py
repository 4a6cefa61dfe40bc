"""Reading loose pieces, an image each, from a folder or a zip file."""

import io
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath

from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIECES, MAX_PIXELS, MAX_ZIPPED_PIECES_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.io.images import IMAGE_SUFFIXES, decode_image, list_images, read_image


def holds_pieces(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    return path.suffix.lower() == ".zip" or (path.suffix.lower() not in IMAGE_SUFFIXES and zipfile.is_zipfile(path))


def _collect_pieces(source: Path, count: int, pieces: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    if count > MAX_PIECES:
        raise InputError(f"{source}: a puzzle may have at most {MAX_PIECES:,} pieces; got {count:,}")
    found: dict[str, Tensor] = {}
    pixels = 0
    for name, piece in track_progress(pieces, "reading pieces", count):
        pixels += piece[0].numel()
        if pixels > MAX_PIXELS:
            raise InputError(f"{source}: the pieces may have at most {MAX_PIXELS:,} pixels in all")
        if found.setdefault(name, piece) is not piece:
            raise InputError(f"{source}: two pieces are named {name!r}")
    return found


def _from_zip(source: Path, archive: zipfile.ZipFile, on_stray: Callable[[Path], None]) -> dict[str, Tensor]:
    entries = []
    for entry in sorted(archive.infolist(), key=lambda member: member.filename):
        path = PurePosixPath(entry.filename)
        if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".") and not entry.is_dir():
            entries.append((path, entry))
        elif not entry.is_dir() and "__MACOSX" not in path.parts:
            on_stray(Path(path))
    if not entries:
        raise InputError(f"{source}: the zip file holds no images")
    if sum(entry.file_size for _, entry in entries) > MAX_ZIPPED_PIECES_BYTES:
        raise InputError(f"{source}: it unpacks to more than the limit of {MAX_ZIPPED_PIECES_BYTES >> 20:,} MiB")
    # A zipped folder's pieces keep their plain names, so that its key still fits.
    is_one_folder = len({path.parent for path, _ in entries}) == 1
    pieces = (
        (path.name if is_one_folder else str(path), decode_image(io.BytesIO(archive.read(entry)), f"{source}: {path}"))
        for path, entry in entries
    )
    return _collect_pieces(source, len(entries), pieces)


def read_pieces(source: Path, on_stray: Callable[[Path], None]) -> dict[str, Tensor]:
    """uint8 [3, h, w] under each file's name, in the order of the names."""
    if source.is_dir():
        paths = list_images(source, on_stray)
        return _collect_pieces(source, len(paths), ((path.name, read_image(path)) for path in paths))
    try:
        with zipfile.ZipFile(source) as archive:
            return _from_zip(source, archive, on_stray)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A password, an unknown method and each kind of damage raise something else.
        raise InputError(f"{source}: the zip file cannot be read ({error})") from None
