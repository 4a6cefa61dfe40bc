"""TOML presets: the ones that ship with the package, and users' own."""

import tomllib
from pathlib import Path
from typing import Any

from pgm_torch.common.errors import InputError, check_version, nearest_hint
from pgm_torch.io.streams import read_text

VERSION = 1


def shipped_presets() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package; a checkout keeps them beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_preset(name: str) -> Path:
    """A file, or else the shipped preset that is called `wu_sudoku` or `configs/wu_sudoku.toml`."""
    path = Path(name)
    shipped = shipped_presets()
    if path.exists() and not path.is_dir():
        return path
    if path.stem in shipped and path.parent in (Path(), Path("configs")):
        return shipped[path.stem]
    raise InputError(
        f"{name}: no such file or preset{nearest_hint(path.stem, shipped)}. The presets are {', '.join(shipped)}"
    )


def read_preset(path: Path) -> dict[str, Any]:
    """A preset's settings, with keys spelled as Python names."""
    try:
        table = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    settings = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(settings) < len(table):
        raise InputError(f"{path}: a key is given twice, in two spellings")
    try:
        check_version(settings.pop("version", VERSION), VERSION)
    except InputError as error:
        raise InputError(f"{path}: not a usable preset: {error}") from None
    return settings


def preset_summary(path: Path) -> str:
    """The comment on a shipped preset's first line."""
    return path.read_text().partition("\n")[0].removeprefix("# ")
