"""Reading a folder of pictures for a command."""

from pathlib import Path

from PIL import Image

from pgm_torch.cli.console import note
from pgm_torch.common.progress import track_progress
from pgm_torch.io.images import list_images, read_image

# All pictures are held in memory, so each is shrunk to this.
_LONGEST_SIDE = 2048


def note_stray(path: Path) -> None:
    note(f"skipped {path.name}, which is no image")


def list_photographs(folder: str) -> list[Path]:
    return list_images(folder, note_stray)


def read_photographs(paths: list[Path]) -> list[Image.Image]:
    from torchvision.transforms.v2.functional import to_pil_image  # It takes seconds to import.

    photographs = []
    for path in track_progress(paths, "reading pictures"):
        photographs.append(to_pil_image(read_image(path)))
        photographs[-1].thumbnail((_LONGEST_SIDE, _LONGEST_SIDE), Image.Resampling.LANCZOS)
    return photographs
