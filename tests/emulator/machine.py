"""One launch of a program. Each register is an array over all threads, or has one entry where they all agree."""

import numpy as np

from tests.emulator.arithmetic import PREDICATE, TYPES, WORD, constant, operation, unsigned
from tests.emulator.faults import Fault, UnknownInstruction
from tests.emulator.memory import WARP, Barriers, Memory
from tests.emulator.program import Instruction, Operand, Program

_GLOBAL_OFFSET_BITS, _SHARED_OFFSET_BITS = 40, 32
_VECTORS = ("v2", "v4", "v8")
_ALL_LANES = 2**WARP - 1


class Machine:
    """`arguments` are numbers, or arrays of bytes for pointers, which hold the results after `run`."""

    def __init__(
        self,
        program: Program,
        arguments: list,
        blocks: int,
        block_size: int,
        shared_bytes: int,
        finds_races: bool = True,
    ) -> None:
        self._program, self._block_size = program, block_size
        self._threads = np.arange(blocks * block_size, dtype=np.int32)
        self._random = np.random.default_rng(0)
        self._barriers = Barriers(len(self._threads), block_size)
        self._active: np.ndarray | None = None
        """Which threads run the present instruction, or None if all do."""
        self._is_guarded = False

        watched = self._barriers if finds_races else None
        buffers = {array.ctypes.data: array for array in arguments if isinstance(array, np.ndarray)}
        rubbish = self._random.integers(256, size=(blocks, shared_bytes), dtype=np.uint8)
        self._global = Memory([*buffers.values()], _GLOBAL_OFFSET_BITS, program.smallest_access("global"), watched)
        self._shared = Memory([*rubbish], _SHARED_OFFSET_BITS, program.smallest_access("shared"), watched)
        self._shared_base = self._shared.address_of(self._threads.astype(np.int64) // block_size)

        self._registers = {
            "%tid.x": (self._threads % block_size).astype(WORD),
            "%laneid": (self._threads % WARP).astype(WORD),
            "%ctaid.x": (self._threads // block_size).astype(WORD),
            "%nctaid.x": np.array([blocks], WORD),
            "global_smem": np.zeros(1, WORD),
        }
        # Triton adds pointers to scratch memory, which our kernels do not use. They are null here.
        padded = [*arguments, *[0] * (len(program.parameters) - len(arguments))]
        for (name, dtype), value in zip(program.parameters.items(), padded, strict=True):
            if isinstance(value, np.ndarray):
                value = self._global.address_of(list(buffers).index(value.ctypes.data))
            typed = np.array([value], np.float32 if isinstance(value, float) else np.int64)
            self._registers[name] = typed.view(unsigned(typed.dtype)).astype(unsigned(dtype))

    def run(self) -> None:
        """The threads that are furthest behind go first, so that those which a branch has parted meet again."""
        order = self._program.order
        ranks, finished = {number: rank for rank, number in enumerate(order)}, len(order)
        positions = np.zeros(len(self._threads), int)
        with np.errstate(all="ignore"):
            while (rank := positions.min()) < finished:
                here, number = positions == rank, order[rank]
                positions[here] = ranks.get(number + 1, finished)
                everyone_here = None if here.all() else here
                for instruction in self._program.blocks[number]:
                    self._is_guarded = instruction.guard is not None
                    self._active = here & self._guard(instruction.guard) if self._is_guarded else everyone_here
                    if instruction.name == "bra":
                        positions[self._active_threads()] = ranks[self._program.labels[instruction.operands[0]]]
                    elif instruction.name == "ret":
                        positions[self._active_threads()] = finished
                    else:
                        self._execute(instruction)
        self._global.write_back()

    def _execute(self, instruction: Instruction) -> None:
        try:
            if handler := _HANDLERS.get(instruction.name):
                handler(self, instruction.modifiers, *instruction.operands)
            else:
                function, source_types = operation(instruction.name, instruction.modifiers)
                target, *sources = instruction.operands
                self._write(target, function(*map(self._read, sources, source_types)))
        except Fault as fault:
            raise Fault(f"{fault}, in `{instruction.opcode}` from {instruction.origin}") from None
        except UnknownInstruction:
            raise UnknownInstruction(f"no rule for `{instruction.opcode}`, from {instruction.origin}") from None

    # Registers

    def _guard(self, guard: str) -> np.ndarray:
        return ~self._read(guard[1:], PREDICATE) if guard.startswith("!") else self._read(guard, PREDICATE)

    def _active_threads(self) -> np.ndarray:
        return self._threads if self._active is None else self._threads[self._active]

    def _read(self, operand: str, dtype: np.dtype) -> np.ndarray:
        bits = self._registers.get(operand)
        if bits is None and not operand.startswith("%"):
            return constant(operand, dtype)
        if bits is None:
            if operand not in self._program.register_types:
                raise UnknownInstruction
            bits = self._random.integers(2**63, size=len(self._threads))  # It was never written.
        if bits.dtype is dtype:
            return bits
        return bits.astype(unsigned(dtype), copy=False).view(dtype)

    def _read_all(self, operand: str, dtype: np.dtype) -> np.ndarray:
        """With an entry for every thread."""
        values = self._read(operand, dtype)
        return values if len(values) > 1 else values.repeat(len(self._threads))

    def _write(self, register: str, values: np.ndarray) -> None:
        if register == "_":
            return
        dtype = self._program.register_types[register]
        if values.dtype is not dtype:
            values = values.view(dtype) if values.itemsize == dtype.itemsize else values.astype(dtype)
        # Threads that are in other blocks can only miss a register that those blocks use.
        if self._active is not None and (self._is_guarded or register in self._program.long_lived):
            values = np.where(self._active, values, self._read(register, dtype))
        self._registers[register] = values

    def _move(self, modifiers: tuple, target: Operand, source: Operand) -> None:
        """A vector of registers on either side holds the parts of the other, from the lowest."""
        dtype = unsigned(TYPES[modifiers[-1]])
        if isinstance(source, list):
            part = TYPES[f"u{8 * dtype.itemsize // len(source)}"]
            self._write(target, np.stack([self._read_all(name, part) for name in source], 1).view(dtype).ravel())
        elif isinstance(target, list):
            part_bits = 8 * dtype.itemsize // len(target)
            whole = self._read(source, dtype)
            for position, name in enumerate(target):
                self._write(name, (whole >> position * part_bits).astype(TYPES[f"u{part_bits}"]))
        else:
            self._write(target, self._read(source, dtype))

    # Threads that work together

    def _check_all_arrive(self, group_size: int) -> None:
        if self._active is not None and (self._active.reshape(-1, group_size).sum(1) % group_size).any():
            raise Fault("divergence: only some of the threads that must meet here arrive")

    def _check_whole_warps(self, members: str) -> None:
        if (self._read_all(members, WORD)[self._active_threads()] != _ALL_LANES).any():
            raise UnknownInstruction
        self._check_all_arrive(WARP)

    def _barrier(self, modifiers: tuple, _: str) -> None:
        if modifiers not in (("sync",), ("warp", "sync")):
            raise UnknownInstruction
        whole_block = "warp" not in modifiers
        self._check_all_arrive(self._block_size if whole_block else WARP)
        self._barriers.meet(self._active_threads(), whole_block)

    def _shuffle(self, modifiers: tuple, target: str, value: str, lane: str, highest_lane: str, members: str) -> None:
        """Each thread reads another lane of its warp: the one named ("idx"), or its own with bits flipped ("bfly")."""
        if modifiers[1] not in ("idx", "bfly") or int(highest_lane, 0) != WARP - 1:
            raise UnknownInstruction
        self._check_whole_warps(members)
        lanes = self._read(lane, WORD) % WARP
        sources = self._threads ^ lanes if modifiers[1] == "bfly" else self._threads // WARP * WARP + lanes
        self._write(target, self._read_all(value, WORD).take(sources))

    def _reduce_warp(self, modifiers: tuple, target: str, value: str, members: str) -> None:
        reductions = {"add": np.add, "min": np.fmin, "max": np.fmax, "or": np.bitwise_or, "and": np.bitwise_and}
        if len(modifiers) != 3 or modifiers[1] not in reductions:
            raise UnknownInstruction
        self._check_whole_warps(members)
        by_warp = self._read_all(value, TYPES[modifiers[2]]).reshape(-1, WARP)
        self._write(target, reductions[modifiers[1]].reduce(by_warp, axis=1, dtype=by_warp.dtype).repeat(WARP))

    # Memory

    def _resolve(self, modifiers: tuple, address: str) -> tuple[Memory, np.ndarray]:
        """The memory that an operand such as "[%rd1+8]" is in, and every thread's address."""
        base, _, offset = address[1:-1].partition("+")
        if "global" in modifiers:
            return self._global, self._read_all(base, TYPES["s64"]) + int(offset or "0", 0)
        if "shared" in modifiers:
            return self._shared, self._shared_base + (self._read(base, WORD) + constant(offset or "0", WORD))
        raise UnknownInstruction

    def _element_type(self, modifiers: tuple) -> np.dtype:
        """Floats move as their bits, so that a NaN equals itself."""
        _, *options, kind = modifiers
        if kind not in TYPES or not set(options) <= set(_VECTORS):
            raise UnknownInstruction
        return TYPES[kind] if kind.startswith("s") else unsigned(TYPES[kind])

    def _load_into(self, targets: Operand, memory: Memory, addresses: np.ndarray, dtype: np.dtype) -> None:
        names = [targets] if isinstance(targets, str) else targets
        threads = self._active_threads()
        if not len(threads):
            return
        loaded = np.zeros((len(names), len(self._threads)), dtype)
        loaded[:, threads] = memory.load(threads, addresses.take(threads), dtype, len(names))
        for name, values in zip(names, loaded):
            self._write(name, values)

    def _store_from(self, sources: Operand, memory: Memory, addresses: np.ndarray, dtype: np.dtype) -> None:
        names = [sources] if isinstance(sources, str) else sources
        threads = self._active_threads()
        if len(threads):
            values = np.stack([self._read_all(name, dtype).take(threads) for name in names])
            memory.store(threads, addresses.take(threads), values)

    def _load(self, modifiers: tuple, targets: Operand, address: str) -> None:
        dtype = self._element_type(modifiers)
        if modifiers[0] == "param":
            self._write(targets, self._read(address[1:-1], dtype))
        else:
            self._load_into(targets, *self._resolve(modifiers, address), dtype)

    def _store(self, modifiers: tuple, address: str, sources: Operand) -> None:
        self._store_from(sources, *self._resolve(modifiers, address), self._element_type(modifiers))

    def _matrix_addresses(self, modifiers: tuple, address: str, count: int) -> list[np.ndarray]:
        """Lanes 8m to 8m + 7 name the eight rows of matrix m, and four lanes share each row of 16 bytes."""
        if modifiers != ("sync", "aligned", "m8n8", f"x{count}", "shared", "b16"):
            raise UnknownInstruction
        self._check_all_arrive(WARP)
        _, rows = self._resolve(modifiers, address)
        lanes = self._threads % WARP
        row_owners = self._threads - lanes + lanes // 4
        return [rows.take(row_owners + 8 * matrix) + lanes % 4 * WORD.itemsize for matrix in range(count)]

    def _load_matrices(self, modifiers: tuple, targets: list[str], address: str) -> None:
        for target, addresses in zip(targets, self._matrix_addresses(modifiers, address, len(targets))):
            self._load_into(target, self._shared, addresses, WORD)

    def _store_matrices(self, modifiers: tuple, address: str, sources: list[str]) -> None:
        for source, addresses in zip(sources, self._matrix_addresses(modifiers, address, len(sources))):
            self._store_from(source, self._shared, addresses, WORD)

    def _atomic(self, modifiers: tuple, target: str, address: str, amount: str) -> None:
        """The threads are served in a random order."""
        if modifiers[:-1] != ("global", "gpu", "relaxed", "add"):
            raise UnknownInstruction
        memory, addresses = self._resolve(modifiers, address)
        threads = self._random.permutation(self._active_threads())
        amounts = self._read_all(amount, TYPES[modifiers[-1]])
        before = np.zeros_like(amounts)
        before[threads] = memory.fetch_and_add(addresses[threads], amounts[threads])
        self._write(target, before)


_HANDLERS = {
    "mov": Machine._move,
    "bar": Machine._barrier,
    "shfl": Machine._shuffle,
    "redux": Machine._reduce_warp,
    "ld": Machine._load,
    "st": Machine._store,
    "ldmatrix": Machine._load_matrices,
    "stmatrix": Machine._store_matrices,
    "atom": Machine._atomic,
}
