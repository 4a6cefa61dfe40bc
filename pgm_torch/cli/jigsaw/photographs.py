"""Reading the photographs that a command fits weights on."""

from pathlib import Path

from PIL import Image

from pgm_torch.cli.console import note
from pgm_torch.common.progress import tracked
from pgm_torch.io.images import list_images, read_image
from pgm_torch.jigsaw.for_drivers import to_pillow

# All pictures are held in memory, so each is shrunk to this.
_LONGEST_SIDE = 2048


def list_photographs(folder: str) -> list[Path]:
    return list_images(folder, lambda path: note(f"skipped {path.name}, which is no image"))


def read_photographs(paths: list[Path]) -> list[Image.Image]:
    photographs = []
    for path in tracked(paths, "reading pictures"):
        photographs.append(to_pillow(read_image(path)))
        photographs[-1].thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.LANCZOS)
    return photographs
