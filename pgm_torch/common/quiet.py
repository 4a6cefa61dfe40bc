"""Silencing a library's warnings, safely among threads."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def ignoring_warnings(package: str) -> Iterator[None]:
    """Add one filter and remove it again. `warnings.catch_warnings` would put back a list that may be stale."""
    filters: Any = warnings.filters
    entry = ("ignore", None, Warning, re.compile(rf"{package}\b"), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # The caller has reset the filters meanwhile.
            filters.remove(entry)
