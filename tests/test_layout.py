"""The rules of docs/architecture.md on who may import what."""

import ast
import re
import sys
import tomllib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pgm_torch

ROOT = Path(pgm_torch.__file__).parent
ROOMS = [".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("*/*/__init__.py")]
ROOMS = [room for room in ROOMS if room.startswith(("jigsaw.", "sudoku."))]


def imports():
    """(importer, module, name) for every import within the package. A folder's `__init__` is the folder."""
    for path in ROOT.rglob("*.py"):
        importer = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pgm_torch."):
                yield from ((importer, node.module.removeprefix("pgm_torch."), alias.name) for alias in node.names)


def within(module, *folders):
    return any(f"{module}.".startswith(f"{folder}.") for folder in folders)


def test_an_underscore_means_private_to_one_file():
    assert [each for each in imports() if each[2].startswith("_")] == []
    assert [path for path in ROOT.rglob("_*.py") if not path.name.startswith("__")] == []


def test_drivers_reach_no_kernel_and_no_message():
    """They load, call and write. Rooms are closed to them by the next test."""
    used = {module for importer, module, _ in imports() if within(importer, "cli", "report")}
    machinery = ("kernels", "inference.engine", "inference.exact", "inference.routing", "inference.logspace")
    assert "sudoku" in used and [module for module in used if within(module, *machinery)] == []


def test_a_room_is_entered_by_its_door():
    assert "jigsaw.seams" in ROOMS
    fitting = ("jigsaw.restoring.fitting", "jigsaw.seams.measures.training")  # They are too slow to import always.
    for importer, module, name in (each for each in imports() if not within(each[1], *fitting)):
        for room in ROOMS:
            if within(module, room) and not within(importer, room, "benchmarks", "gpu_check"):
                assert module == room and name in __import__(f"pgm_torch.{room}", fromlist=["_"]).__all__, importer


def test_nothing_within_a_folder_imports_another_in_a_cycle():
    """Among the files and subfolders of each folder, at every depth."""
    orders = defaultdict(TopologicalSorter)
    for importer, module, name in imports():
        used = (
            f"{module}.{name}" if (ROOT / f"{module}.{name}".replace(".", "/")).with_suffix(".py").exists() else module
        )
        for depth, (ours, theirs) in enumerate(zip(importer.split("."), used.split("."))):
            if ours != theirs:
                orders[".".join(importer.split(".")[:depth])].add(ours, theirs)
                break
    found = {folder: list(order.static_order()) for folder, order in orders.items()}
    assert found[""].index("inference") < found[""].index("sudoku") < found[""].index("cli")
    assert found["inference.exact"].index("structure") < found["inference.exact"].index("plan")


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in ROOT.rglob("*.py")).values()) <= 14


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    lines = project["dependencies"] + extras["heic"] + extras["parquet"] + extras["peers"]
    declared = {re.match(r"[\w-]+", line)[0] for line in lines}
    declared |= {"triton", "jax"}  # They come with torch and with PGMax.
    distributions = {"PIL": "pillow", "pillow_heif": "pillow-heif", "pysat": "python-sat", "ot": "pot"}
    distributions |= {
        "torchcrf": "pytorch-crf",
        "torch_struct": "torch-struct",
        "gco": "gco-wrapper",
        "charset_normalizer": "charset-normalizer",
        "skimage": "scikit-image",
    }
    imported = set()
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    libraries = {distributions.get(name, name) for name in imported - sys.stdlib_module_names - {"pgm_torch"}}
    assert "llvmlite" in libraries and libraries - declared == set()
