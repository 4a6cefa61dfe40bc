"""Reading images as a viewer shows them, and writing pictures."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from torch import Tensor

from pgm_torch.common.errors import InputError
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.common.tensors import to_numpy
from pgm_torch.io.output import is_stream, write_whole
from pgm_torch.io.streams import PathLike, check_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("PNG", "JPEG", "WEBP", "TIFF", "BMP", "GIF", "PPM")
_SUFFIXES = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF", ".tiff": "TIFF",
    ".bmp": "BMP", ".gif": "GIF",
}  # fmt: skip
_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".svg", ".pdf")


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    """An image whose header has been read. Every failure, also of decoding it, raises `InputError`."""
    name, pillow_limit = check_path(path), Image.MAX_IMAGE_PIXELS
    try:
        # Pillow refuses only at twice its limit, and warns from the limit on.
        Image.MAX_IMAGE_PIXELS = MAX_PIXELS // 2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(name, formats=_FORMATS) as image:
                yield image
    except Image.DecompressionBombError:
        raise InputError(f"{name}: the image is too large; the limit is {MAX_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise InputError(f"{name}: not an image; expected PNG, JPEG, WebP, TIFF, BMP or GIF") from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    except MemoryError:
        raise
    except Exception as error:  # Each of Pillow's decoders fails in its own way.
        raise InputError(f"{name}: the image is damaged or truncated ({error})") from None
    finally:
        Image.MAX_IMAGE_PIXELS = pillow_limit


def _to_eight_bits(image: Image.Image) -> Image.Image:
    """Pillow's own conversion would clip deep grey images."""
    if image.mode != "F" and not image.mode.startswith("I"):
        return image
    values = np.nan_to_num(np.asarray(image).astype(np.float32))
    peak = float(values.max())
    white = max(peak, 65535) if image.mode != "F" else 1 if peak <= 1 else max(peak, 255)
    grey = Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))
    if (clear := image.info.get("transparency")) is not None:
        grey.putalpha(Image.fromarray(values != clear).convert("L"))
    return grey


def _to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    image = image if image.mode in ("L", "RGB", "CMYK") else image.convert("L" if image.mode == "LA" else "RGB")
    try:
        if profile and "sRGB" not in ImageCms.getProfileDescription(
            source := ImageCms.ImageCmsProfile(io.BytesIO(profile))
        ):
            return ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB") or image
    except (ImageCms.PyCMSError, OSError):
        pass  # Viewers, too, ignore a profile that they cannot use.
    return image.convert("RGB")


def read_image(path: PathLike) -> Tensor:
    """An image as uint8 sRGB [3, H, W]: upright, on white where it is transparent, and its first frame."""
    with _opened(path) as file:
        profile = file.info.get("icc_profile")
        image = _to_eight_bits(ImageOps.exif_transpose(file))
        shown = _to_srgb(image, profile)
        if image.has_transparency_data:
            alpha = image.convert("RGBA").getchannel("A")
            shown = Image.composite(shown, Image.new("RGB", image.size, "white"), alpha)
        return torch.from_numpy(np.array(shown)).permute(2, 0, 1).contiguous()


def list_images(folder: PathLike, on_stray: Callable[[Path], None]) -> list[Path]:
    """A folder's images in the order of their names. A file that is named as one counts, sound or not."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: expected a folder of images")
    images = []
    for path in sorted(Path(folder).iterdir()):
        if path.is_file() and not path.name.startswith(".") and (path.suffix.lower() in _SUFFIXES or _is_image(path)):
            images.append(path)
        else:
            on_stray(path)
    if not images:
        raise InputError(f"{folder}: the folder holds no images")
    return images


def _is_image(path: Path) -> bool:
    try:
        with _opened(path):
            return True
    except InputError:
        return False


def check_picture_path(path: PathLike | None, figure: bool = False, animation: bool = False) -> None:
    known = _FIGURE_SUFFIXES if figure else (".gif", ".webp", ".png") if animation else _SUFFIXES
    if path is not None and not is_stream(path) and Path(path).suffix.lower() not in known:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(known)}")


def write_image(path: PathLike, frames: Sequence[Tensor], quality: int = 95) -> None:
    """A uint8 image [3, H, W], or several as an animation. WebP is lossless; `quality` is for JPEG."""
    first, *rest = (Image.fromarray(to_numpy(frame.permute(1, 2, 0))) for frame in frames)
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


def write_figure(path: PathLike, figure: "Figure") -> None:
    encoded = io.BytesIO()
    figure.savefig(encoded, format=Path(path).suffix.lower()[1:] or "png", bbox_inches="tight")
    with write_whole(path) as file:
        file.write(encoded.getbuffer())
