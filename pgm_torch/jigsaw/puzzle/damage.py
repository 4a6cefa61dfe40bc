"""What happens to a scrambled picture on its way to the solver."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from torch import Tensor

from pgm_torch.common.errors import InputError, check_integer
from pgm_torch.common.limits import MAX_PIXELS
from pgm_torch.jigsaw.puzzle.pieces import cut, in_order, render


def compress_lossily(image: Image.Image, quality: int, codec: str = "JPEG") -> Image.Image:
    file = io.BytesIO()
    image.save(file, codec, quality=quality)
    return Image.open(file)


@dataclass(frozen=True)
class Damage:
    """In the order in which it is done. All but erosion happen to the whole sheet, so false neighbours blend."""

    enlarge: float = 1
    noise: float = 0
    """The standard deviation, in levels of 255."""
    quality: int | None = None
    erode: int = 0
    """Pixels lost on each side of a piece."""
    codec: str = "JPEG"
    resampling: Image.Resampling = Image.Resampling.BICUBIC

    def done_to(self, pieces: Tensor, cols: int, rng: np.random.Generator) -> Tensor:
        """uint8 pieces [P, 3, H, W], after lying `cols` to a row."""
        height, width = (max(1, round(side * self.enlarge)) for side in pieces.shape[2:])
        if 2 * self.erode >= min(height, width):
            raise InputError(f"eroding {self.erode} px on each side leaves nothing of pieces of {height}x{width} px")
        if self.enlarge != 1 or self.noise or self.quality:
            from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image  # It takes seconds to import.

            board = in_order(len(pieces), cols, pieces.device)
            size = cols * width, len(board.pieces) * height
            check_integer("the pixels of the enlarged picture", size[0] * size[1], 1, MAX_PIXELS)
            sheet = to_pil_image(render(pieces, board).cpu()).resize(size, self.resampling)
            if self.noise:
                noisy = np.asarray(sheet) + self.noise * rng.standard_normal((*size[::-1], 3), np.float32)
                sheet = Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8))
            if self.quality:
                sheet = compress_lossily(sheet, self.quality, self.codec)
            pieces = cut(pil_to_tensor(sheet), (height, width))[0][: len(pieces)]
        return pieces[:, :, self.erode : height - self.erode, self.erode : width - self.erode]
