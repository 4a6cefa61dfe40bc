"""Types of values on the command line."""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable

SCHEDULES = ("flooding", "sequential", "random")
_TOO_LARGE = 2**62
_NO_UPPER_BOUND = 1e300


def whole_number(low: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.strip().isdecimal() or not low <= int(text) < _TOO_LARGE:
            raise ArgumentTypeError(f"expected a whole number of at least {low}; got {text!r}")
        return int(text)

    return convert


def number(low: float, high: float = _NO_UPPER_BOUND) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if low <= (value := float(text)) <= high:
                return value
        except ValueError:
            pass
        bounds = f"of at least {low:g}" if high == _NO_UPPER_BOUND else f"from {low:g} to {high:g}"
        raise ArgumentTypeError(f"expected a number {bounds}; got {text!r}")

    return convert


def dimensions(text: str) -> tuple[int, int]:
    """Height, then width: "18x24", or "28" for a square."""
    match = re.fullmatch(r"\s*([1-9]\d{0,8})\s*(?:[xX,]\s*([1-9]\d{0,8}))?\s*", text)
    if not match:
        raise ArgumentTypeError(f"expected HEIGHTxWIDTH or one positive number; got {text!r}")
    return int(match[1]), int(match[2] or match[1])


def region(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\s*(\d{1,9}\s*,\s*){2}\d{1,9}\s*[xX,]\s*\d{1,9}\s*", text):
        raise ArgumentTypeError(f"expected TOP,LEFT,HEIGHT,WIDTH in pixels; got {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def count_or_auto(text: str) -> int | str:
    return text if text == "auto" else whole_number(1)(text)


def count_or_range(text: str) -> tuple[int, int]:
    """The least and the most: "25-30", or "30" for both."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|\.\.|,)\s*(\d{1,9}))?\s*", text)
    if not match:
        raise ArgumentTypeError(f"expected a whole number, or a range such as 25-30; got {text!r}")
    return int(match[1]), int(match[2] or match[1])
