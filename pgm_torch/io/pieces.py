"""Reading pictures of loose pieces from a folder or a zip file."""

import io
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath

from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIECES, MAX_PIXELS, MAX_ZIPPED_PIECES_BYTES
from pgm_torch.common.progress import track_progress
from pgm_torch.io.images import IMAGE_SUFFIXES, decode_image, list_images, on_white, read_layers


def holds_pieces(path: Path) -> bool:
    if not path.is_file():
        return path.is_dir()
    return path.suffix.lower() == ".zip" or (path.suffix.lower() not in IMAGE_SUFFIXES and zipfile.is_zipfile(path))


@contextmanager
def _explaining(source: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A password, an unknown method and each kind of damage raise something else.
        raise InputError(f"{source}: the zip file cannot be read ({error})") from None


def _in_zip(source: Path, on_stray: Callable[[Path], None]) -> list[tuple[str, Callable[[], Tensor]]]:
    with _explaining(source):
        archive = zipfile.ZipFile(source)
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

    def read(entry: zipfile.ZipInfo) -> Tensor:
        with _explaining(source):
            return decode_image(io.BytesIO(archive.read(entry)), f"{source}: {entry.filename}")

    # A zipped folder's pieces keep their plain names, so that its key still fits.
    is_one_folder = len({path.parent for path, _ in entries}) == 1
    return [(path.name if is_one_folder else str(path), partial(read, entry)) for path, entry in entries]


class Pictures(Mapping[str, Tensor]):
    """uint8 [3 or 4, h, w] under each file's name, in the order of the names. Each is read when it is asked for."""

    def __init__(self, source: Path, on_stray: Callable[[Path], None] = lambda _: None) -> None:
        self._source = source
        if source.is_dir():
            files: list = [(path.name, partial(read_layers, path)) for path in list_images(source, on_stray)]
        else:
            files = _in_zip(source, on_stray)
        if len(files) > MAX_PIECES:
            raise InputError(f"{source}: a puzzle may have at most {MAX_PIECES:,} pieces; got {len(files):,}")
        self._readers: dict[str, Callable[[], Tensor]] = {}
        for name, read in files:
            if self._readers.setdefault(name, read) is not read:
                raise InputError(f"{source}: two pieces are named {name!r}")

    def __getitem__(self, name: str) -> Tensor:
        return self._readers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)

    def as_tiles(self) -> dict[str, Tensor]:
        """All at once, as RGB."""
        tiles, pixels = {}, 0
        for name in track_progress(self, "reading pieces"):
            tiles[name] = on_white(self[name])
            pixels += tiles[name][0].numel()
            if pixels > MAX_PIXELS:
                raise InputError(f"{self._source}: the pieces may have at most {MAX_PIXELS:,} pixels in all")
        return tiles
