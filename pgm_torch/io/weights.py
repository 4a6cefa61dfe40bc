"""The learned measure's weights as a versioned file of tensors, which can hold no code."""

import io
from typing import Any

import torch
from torch import Tensor

from pgm_torch.common.errors import InputError, check_version
from pgm_torch.common.limits import MAX_WEIGHTS_BYTES
from pgm_torch.io.output import write_whole
from pgm_torch.io.streams import PathLike, check_path

FORMAT = "pgm_torch.weights"
VERSION = 1


def write_weights(path: PathLike, weights: dict[str, Tensor], **extras: Any) -> None:
    tensors = {name: tensor.detach().cpu() for name, tensor in weights.items()}
    encoded = io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, "weights": tensors, **extras}, encoded)
    with write_whole(path) as file:
        file.write(encoded.getbuffer())


def read_weights(path: PathLike) -> dict[str, Any]:
    """The tensors under "weights", with the extras that were written beside them."""
    try:
        with open(check_path(path), "rb") as file:
            content = file.read(MAX_WEIGHTS_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        stored = torch.load(io.BytesIO(content), "cpu", weights_only=True)
        is_sound = stored["format"] == FORMAT and "weights" in stored
    except Exception:  # The archive, the pickle and its contents each fail in their own way.
        is_sound = False
    if not is_sound:
        raise InputError(f"{path}: not a whole file of weights from `pgm-torch jigsaw train`")
    try:
        check_version(stored.get("version"), VERSION)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return stored
