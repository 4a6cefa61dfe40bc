"""Writing pictures and figures."""

import io
from collections.abc import Sequence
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

_SUFFIXES = {
    ".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".tif": "TIFF", ".tiff": "TIFF",
    ".bmp": "BMP", ".gif": "GIF",
}  # fmt: skip
_VECTOR_SUFFIXES = (".svg", ".pdf")
_FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", *_VECTOR_SUFFIXES)
_ANIMATION_SUFFIXES = (".gif", ".webp", ".png")


def check_picture_path(path: PathLike | None, figure: bool = False, animation: bool = False) -> None:
    known = tuple(_SUFFIXES)
    if figure:
        known = _FIGURE_SUFFIXES
    elif animation:
        known = _ANIMATION_SUFFIXES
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
