"""Parsing PTX into basic blocks: runs of instructions that only their last can leave."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from tests.emulator.arithmetic import TYPES, unsigned
from tests.emulator.faults import UnknownInstruction

_INSTRUCTION = re.compile(r"(?:@(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<operands>.*)")
_OPERAND = re.compile(r"\{.*?\}|\[.*?\]|[^,\s]+")
# To take one half of a register, LLVM declares a scratch register for the other, within braces.
_SCRATCH_SCOPE = re.compile(r"\{\s*\.reg \.b\d+ tmp;(.*;)\s*\}")

Operand = str | list[str]
"""A register, a constant or an address in brackets; or the registers of a vector."""


class Instruction(NamedTuple):
    guard: str | None
    """The predicate register that enables it, after "!" if it is negated."""
    name: str
    modifiers: tuple[str, ...]
    operands: list[Operand]
    origin: str
    """The file and line of the kernel's Python source."""

    @property
    def opcode(self) -> str:
        return ".".join([self.name, *self.modifiers])


def _parse_instruction(statement: str, origin: str) -> Instruction:
    parts = _INSTRUCTION.fullmatch(statement)
    if parts is None:
        raise UnknownInstruction(f"cannot parse {statement!r}")
    operands: list[Operand] = []
    for text in _OPERAND.findall(parts["operands"]):
        text = text.replace(" ", "")
        operands.append(text[1:-1].split(",") if text.startswith("{") else text)
    name, *modifiers = parts["opcode"].replace("::cta", "").split(".")
    return Instruction(parts["guard"], name, tuple(modifiers), operands, origin)


class Program:
    """One kernel."""

    def __init__(self, ptx: str) -> None:
        text = re.sub(r"//.*", "", ptx)
        entry = re.search(r"\.entry (\w+)\((.*?)\).*?^\{$(.*?)^\}$", text, re.DOTALL | re.MULTILINE)
        self.name, signature, body = entry.groups()
        self.parameters = {
            name: TYPES[kind] for kind, name in re.findall(r"\.param \.(\w+) [^,]*?(\w+)\s*(?:,|$)", signature)
        }
        self.register_types: dict[str, np.dtype] = {}
        for kind, prefix, count in re.findall(r"\.reg \.(\w+)\s+(%\w+)<(\d+)>", body):
            self.register_types |= {f"{prefix}{number}": unsigned(TYPES[kind]) for number in range(int(count))}

        self.blocks: list[list[Instruction]] = [[]]
        self.labels: dict[str, int] = {}
        self._read_blocks(body, dict(re.findall(r'\.file\s+(\d+) "(?:[^"]*/)?([^/"]+)"', text)))
        self.order = self._reverse_postorder()
        """Each block's number before those that it leads to, loops aside."""
        blocks_using = Counter(name for block in self.blocks for name in set(re.findall(r"%\w+", repr(block))))
        self.long_lived = {name for name, count in blocks_using.items() if count > 1}
        """The registers that a thread may still need while others run some other block."""

    def _read_blocks(self, body: str, files: dict[str, str]) -> None:
        origin, targets = self.name, set(re.findall(r"\bbra\S*\s+(\S+);", body))
        for line in body.splitlines():
            line = _SCRATCH_SCOPE.sub(lambda scope: scope[1].replace("tmp", "_"), line).strip()
            if location := re.match(r"\.loc\s+(\d+) (\d+)", line):
                origin = f"{files[location[1]]}:{location[2]}"
            elif line.endswith(":"):
                if line[:-1] in targets:  # The other labels are for debuggers.
                    self.labels[line[:-1]] = len(self.blocks)
                    self.blocks.append([])
            elif line and not line.startswith("."):
                for statement in line.removesuffix(";").split(";"):
                    instruction = _parse_instruction(statement.strip(), origin)
                    self.blocks[-1].append(instruction)
                    if instruction.name in ("bra", "ret"):
                        self.blocks.append([])

    def _successors(self, number: int) -> list[int]:
        following = [number + 1] if number + 1 < len(self.blocks) else []
        last = self.blocks[number][-1] if self.blocks[number] else None
        if last is None or last.name not in ("bra", "ret"):
            return following
        targets = [self.labels[last.operands[0]]] if last.name == "bra" else []
        return targets + following if last.guard else targets

    def _reverse_postorder(self) -> list[int]:
        seen, finished = set(), []

        def visit(number: int) -> None:
            seen.add(number)
            for successor in self._successors(number):
                if successor not in seen:
                    visit(successor)
            finished.append(number)

        visit(0)
        return finished[::-1]

    def smallest_access(self, space: str) -> int:
        """The fewest bytes that any instruction moves in "global" or "shared" memory, or at most 4."""
        sizes = [
            TYPES[instruction.modifiers[-1]].itemsize
            for block in self.blocks
            for instruction in block
            if instruction.name in ("ld", "st") and space in instruction.modifiers
        ]
        return min([4, *sizes])
