"""The version that each stored format carries."""

from pgm_torch.common.errors import InputError


def check_version(stored: object, latest: int) -> int:
    """The version as a number, even if it was written in quotes. Raises `InputError` unless it can be read."""
    text = str(stored).strip().removesuffix(".0")
    if not (text.isascii() and text.isdigit() and text.strip("0")):
        raise InputError(f"its version must be a whole number, such as {latest}; got {stored!r}")
    if len(text) > 9 or int(text) > latest:
        raise InputError(f"it has version {text}, and this release reads up to {latest}; upgrade pgm-torch")
    return int(text)
