"""The emulator itself, on small programs: what it computes, and a fault of each kind that it must catch."""

import numpy as np
import pytest

from tests.emulator.faults import Fault, UnknownInstruction
from tests.emulator.machine import Machine
from tests.emulator.program import Program

THREADS = 64
# %r1 is the thread's number. %rd1 points to its own word of the buffer, and %r2 to its own of shared memory.
# %rd2 and %r3 point to those of a partner in the other warp.
KERNEL = """
.visible .entry probe(.param .u64 buffer)
{{
    .reg .pred %p<3>;
    .reg .b32 %r<9>;
    .reg .b64 %rd<4>;
    ld.param.b64 %rd0, [buffer];
    mov.u32 %r1, %tid.x;
    shl.b32 %r2, %r1, 2;
    xor.b32 %r3, %r2, 128;
    mad.wide.u32 %rd1, %r2, 1, %rd0;
    mad.wide.u32 %rd2, %r3, 1, %rd0;
    {body}
    ret;
}}
"""


def run(*lines, blocks=1):
    words = np.zeros(THREADS, np.int32)
    program = Program(KERNEL.format(body="\n".join(lines)))
    Machine(program, [words.view(np.uint8)], blocks, THREADS, 4 * THREADS).run()
    return words.tolist()


def result_of(*lines):
    """Each thread's %r4."""
    return run(*lines, "st.global.b32 [%rd1], %r4;")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("div.s32 %r4, -7, 2;", -3),
        ("rem.s32 %r4, -7, 2;", -1),
        ("shr.s32 %r4, -8, 40;", -1),
        ("shr.u32 %r4, -8, 32;", 0),
        ("mul.hi.u32 %r4, 0x80000000, 6;", 3),
        ("mul.hi.s32 %r4, 0x80000000, 6;", -3),
        ("bfe.s32 %r4, 0xE0, 4, 4;", -2),
        ("prmt.b32 %r4, 0x04030281, 0x08070605, 0x7418;", 0x080502FF),
        ("add.s16x2 %r4, 0x0001FFFF, 0x00010002;", 0x00020001),
        ("cvt.s32.s8 %r4, 0x1FF;", -1),
        ("max.f32 %r4, 0f7FC00000, 0f3F800000;", 0x3F800000),
        ("add.ftz.f32 %r4, 0f00000001, 0f00000001;", 0),
        # (1 + 2^-12)^2 - 1 keeps its last term, 2^-24, only if the product is not rounded.
        ("fma.rn.f32 %r4, 0f3F800800, 0f3F800800, 0fBF800000;", 0x3A000400),
    ],
)
def test_arithmetic_follows_the_ptx_manual(line, expected):
    assert result_of(line) == [expected] * THREADS


def test_threads_that_loop_for_different_times_keep_their_own_registers():
    loop = [
        "$again:",
        "add.s32 %r4, %r4, %r5;",
        "add.s32 %r5, %r5, 1;",
        "setp.le.s32 %p1, %r5, %r1;",
        "@%p1 bra $again;",
    ]
    sums = result_of("mov.b32 %r4, 0;", "mov.b32 %r5, 0;", *loop, "bar.sync 0;")
    assert sums == [sum(range(thread + 1)) for thread in range(THREADS)]


def test_a_barrier_orders_an_exchange():
    exchanged = result_of("st.shared.b32 [%r2], %r1;", "bar.sync 0;", "ld.shared.b32 %r4, [%r3];")
    assert exchanged == [thread ^ 32 for thread in range(THREADS)]


def test_atomic_additions_hand_out_each_number_once():
    tickets = run(
        "atom.global.gpu.relaxed.add.u32 %r4, [%rd0], 1;",
        "mad.wide.u32 %rd3, %r4, 4, %rd0;",
        "st.global.b32 [%rd3], %r1;",
    )
    assert sorted(tickets) == list(range(THREADS)) != tickets


def test_fresh_shared_memory_and_registers_hold_rubbish():
    assert len(set(result_of("ld.shared.b32 %r4, [%r2];"))) == len(set(result_of())) == THREADS


STORE_OWN, LOAD_PARTNERS = "st.global.b32 [%rd1], %r3;", "ld.global.b32 %r4, [%rd2];"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["ld.global.b32 %r4, [%rd1+4];"], "out of bounds: 4 bytes at 256"),
        (["st.global.b32 [%rd1+-4], %r1;"], "out of bounds"),
        (["st.shared.b32 [%r2+4], %r1;"], "out of bounds"),
        (["ld.global.v2.b32 {%r4, %r5}, [%rd0+4];"], "misaligned"),
        ([STORE_OWN, LOAD_PARTNERS], "a read after another thread's write"),
        ([STORE_OWN, "bar.warp.sync -1;", LOAD_PARTNERS], "a read after another thread's write"),
        ([LOAD_PARTNERS, STORE_OWN], "a write after another thread's read"),
        ([STORE_OWN, "st.global.b32 [%rd2], %r1;"], "a write after another thread's write"),
        (["st.global.b32 [%rd0], %r1;"], "different values are stored to one place at once"),
        (["setp.lt.s32 %p1, %r1, 32;", "@%p1 bra $end;", "bar.sync 0;", "$end:"], "divergence"),
    ],
)
def test_faults_are_caught(lines, message):
    with pytest.raises(Fault, match=message):
        run(*lines)


def test_no_barrier_orders_two_blocks():
    first_block_stores = ["mov.u32 %r5, %ctaid.x;", "setp.eq.s32 %p1, %r5, 0;", f"@%p1 {STORE_OWN}"]
    assert run(*first_block_stores, "bar.sync 0;", LOAD_PARTNERS)[0] == 128
    with pytest.raises(Fault, match="race"):
        run(*first_block_stores, "bar.sync 0;", LOAD_PARTNERS, blocks=2)


@pytest.mark.parametrize(
    "line",
    [
        "sin.approx.f32 %r4, %r1;",
        "add.sat.s32 %r4, %r1, 1;",
        "ld.local.b32 %r4, [%r2];",
        "membar.gl;",
        "mov.u32 %r4, %clock;",
    ],
)
def test_an_unknown_instruction_is_named(line):
    with pytest.raises(UnknownInstruction, match=f"`{line.split()[0].rstrip(';')}`"):
        run(line)
