"""Reading images as a viewer shows them, and writing pictures and figures."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from PIL import Image
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.output import is_stream, write_whole
from pgm_torch.io.streams import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import BinaryIO

import numpy as np
import torch
from PIL import ExifTags, ImageCms, UnidentifiedImageError

from pgm_torch.common.errors import ignoring_warnings
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.io.streams import check_path

_SUFFIXES = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF", ".tiff": "TIFF",
    ".bmp": "BMP", ".gif": "GIF",
}  # fmt: skip
_VECTOR_SUFFIXES = (".svg", ".pdf")
_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", *_VECTOR_SUFFIXES)
_ANIMATION_SUFFIXES = (".gif", ".webp", ".png")
_FORMATS = ["PNG", "JPEG", "WEBP", "AVIF", "TIFF", "BMP", "GIF", "PPM"]
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".avif", ".heic", ".heif", ".tif", ".tiff", ".bmp", ".gif")
_HEIF_START = re.compile(rb"....ftyp(he[iv][cxms]|m[is]f1)", re.DOTALL)
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT, 3: Image.Transpose.ROTATE_180, 4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE, 6: Image.Transpose.ROTATE_270, 7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}  # fmt: skip
_pillow_limit_lock = threading.Lock()
_WHITE_IN_16_BITS = 65535
# In levels of 255. A profile that changes no colour by more than this is as good as sRGB.
_ROUNDING = 2


def check_picture_path(path: PathLike | None, figure: bool = False, animation: bool = False) -> None:
    known = tuple(_SUFFIXES)
    if figure:
        known = _FIGURE_SUFFIXES
    elif animation:
        known = _ANIMATION_SUFFIXES
    if path is not None and not is_stream(path) and Path(path).suffix.lower() not in known:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(known)}")


def to_pillow(image: Tensor) -> Image.Image:
    """Of uint8 [C, H, W]. torchvision has this conversion and the next, but takes seconds to import."""
    return Image.fromarray(to_numpy(image.permute(1, 2, 0)))


def from_pillow(image: Image.Image) -> Tensor:
    """uint8 [C, H, W], with each pixel's channels side by side in memory."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)


def write_image(path: PathLike, frames: Sequence[Tensor], quality: int = 95) -> None:
    """A uint8 image [3, H, W], or several as an animation. WebP is lossless; `quality` is for JPEG."""
    first, *rest = (to_pillow(frame) for frame in frames)
    kind = _SUFFIXES.get(Path(path).suffix.lower(), "PNG")
    by_kind: dict[str, dict[str, Any]] = {
        "JPEG": {"quality": quality},
        "WEBP": {"lossless": True},
        "PNG": {"compress_level": 3},
    }
    settings = by_kind.get(kind, {})
    if rest:
        settings |= {"save_all": True, "append_images": rest, "duration": 400, "loop": 0}
    encoded = io.BytesIO()
    first.save(encoded, kind, **settings)
    with write_whole(path) as file:
        file.write(encoded.getbuffer())


def write_sheet(path: PathLike, picture: Tensor) -> None:
    """A uint8 image [3, H, W], under any name that a figure may have."""
    if Path(path).suffix.lower() not in _VECTOR_SUFFIXES:
        write_image(path, [picture])
        return
    from matplotlib.figure import Figure

    figure = Figure()
    figure.figimage(to_numpy(picture.permute(1, 2, 0)), resize=True)
    write_figure(path, figure)


def write_figure(path: PathLike, figure: "Figure") -> None:
    encoded = io.BytesIO()
    figure.savefig(encoded, format=Path(path).suffix.lower()[1:] or "png", bbox_inches="tight")
    with write_whole(path) as file:
        file.write(encoded.getbuffer())


def _open_heif(file: BinaryIO, name: str) -> Image.Image:
    file.seek(0)
    if not _HEIF_START.match(file.read(12)):
        raise InputError(f"{name}: not an image; expected PNG, JPEG, WebP, AVIF, HEIC, TIFF, BMP or GIF")
    try:
        from pillow_heif import HeifImageFile
    except ImportError:
        raise InputError(f"{name}: reading HEIC needs pillow-heif; run `pip install pillow-heif`") from None
    file.seek(0)
    return HeifImageFile(file)


@contextmanager
def _pillow_limit_raised() -> Iterator[None]:
    """Pillow's limit is lower than ours and belongs to the whole process, so huge images take turns."""
    with _pillow_limit_lock:
        usual = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = MAX_PIXELS
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = usual


def _decode(file: BinaryIO, name: str) -> Image.Image:
    try:
        image: Image.Image = Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        image = _open_heif(file, name)
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    image.load()
    return _as_shown(image)


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    """Every failure of reading or decoding an image raises `InputError`."""
    try:
        with ignoring_warnings("PIL"):
            yield
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{name}: the image is too large; the limit is {MAX_PIXELS:,} pixels") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    except Exception as error:  # Each of Pillow's decoders fails in its own way.
        raise InputError(f"{name}: the image is damaged or truncated ({error})") from None


@contextmanager
def _open_seekable(path: PathLike) -> Iterator[BinaryIO]:
    """The file, made seekable."""
    name = check_path(path)
    with _explaining(name), open(name, "rb") as file:
        yield file if file.seekable() else io.BytesIO(file.read())


def _upright(image: Image.Image) -> Image.Image:
    """Pillow's own function also writes the other tags back, and fails on any that is mistyped."""
    try:
        turn = _TURNS.get(int(image.getexif().get(ExifTags.Base.Orientation, 1)))
    except Exception:  # Viewers, too, show a picture whose tags are damaged.
        turn = None
    return image if turn is None else image.transpose(turn)


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip deep grey images."""
    if image.mode != "F" and not image.mode.startswith("I"):
        return image
    values = np.nan_to_num(np.asarray(image).astype(np.float32))
    peak = float(values.max())
    if image.mode != "F":
        white = max(peak, _WHITE_IN_16_BITS)
    elif peak <= 1:
        white = 1
    else:
        white = max(peak, 255)
    grey = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    clear = image.info.get("transparency")
    if clear is not None:
        grey.putalpha(Image.fromarray(values != clear).convert("L"))
    return grey


@lru_cache(16)
def _conversion(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """From a profile to sRGB; or None if that would only add rounding. A profile's name cannot be trusted."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        # Without its cache, a transform can be shared among threads.
        conversion = ImageCms.buildTransform(source, target, mode, "RGB", flags=ImageCms.Flags.NOCACHE)
    except (ImageCms.PyCMSError, OSError):
        return None  # Viewers, too, ignore a profile that they cannot use.
    colours = (51 * np.indices((6, 6, 6))).astype(np.uint8).reshape(3, 1, -1).T
    probe = Image.fromarray(colours).convert(mode)
    change = np.asarray(conversion.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return conversion if abs(change).max() > _ROUNDING else None


def _as_shown(decoded: Image.Image) -> Image.Image:
    profile = decoded.info.get("icc_profile")
    image = _to_eight_bits(_upright(decoded))
    shown = image
    if image.mode not in ("L", "RGB", "CMYK"):
        shown = image.convert("L" if image.mode == "LA" else "RGB")
    conversion = _conversion(profile, shown.mode) if isinstance(profile, bytes) else None
    shown = conversion.apply(shown) if conversion else shown.convert("RGB")
    if image.has_transparency_data:
        shown.putalpha(image.convert("RGBA").getchannel("A"))
    return shown


def decode_image(file: BinaryIO, name: str) -> Tensor:
    """As `read_layers`, from a seekable file."""
    with _explaining(name):
        try:
            shown = _decode(file, name)
        except Image.DecompressionBombError:
            with _pillow_limit_raised():
                shown = _decode(file, name)
    return from_pillow(shown)


def read_layers(path: PathLike) -> Tensor:
    """uint8 sRGB [3, H, W]; or [4, H, W], if the file has an opacity."""
    with _open_seekable(path) as file:
        return decode_image(file, str(path))


@dataclass(frozen=True)
class Layers:
    """What `read_layers` gave, for a caller that treats a file's opacity otherwise than a tensor's fourth channel."""

    pixels: Tensor


def on_white(layers: Tensor) -> Tensor:
    if len(layers) == 3:
        return layers.contiguous()
    image = to_pillow(layers)
    shown = Image.new("RGB", image.size, "white")
    shown.paste(image, mask=image)
    return from_pillow(shown).contiguous()


def read_image(path: PathLike) -> Tensor:
    """Read an image's first frame as uint8 sRGB `[3, H, W]`. It is upright, and on white where it is transparent."""
    return on_white(read_layers(path))


def count_pages(path: Path) -> int:
    """A scanner may save several in one TIFF file."""
    if not (path.is_file() and path.suffix.lower() in (".tif", ".tiff")):
        return 1
    with _explaining(str(path)), Image.open(path) as image:
        return getattr(image, "n_frames", 1)


def list_images(folder: PathLike, on_stray: Callable[[Path], None]) -> list[Path]:
    """A folder's images in the order of their names."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: expected a folder of images")
    images = []
    for path in sorted(Path(folder).iterdir()):
        if not path.name.startswith(".") and is_image(path):
            images.append(path)
        else:
            on_stray(path)
    if not images:
        raise InputError(f"{folder}: the folder holds no images")
    return images


def is_image(path: Path) -> bool:
    """A file that is named as an image counts, sound or not."""
    if not path.is_file():
        return False
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return True
    try:
        with _open_seekable(path) as file:
            return bool(_HEIF_START.match(file.read(12)) or Image.open(file, formats=_FORMATS))
    except InputError:
        return False
