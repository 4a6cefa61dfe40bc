"""The work and the memory that a plan takes for one row of the batch.

A *unit of work* is about the time of computing one entry of a large table, on the way up and down again.
"""

from typing import NamedTuple

import torch

from pgm_torch.common.devices import memory_limit
from pgm_torch.common.errors import check_number
from pgm_torch.common.limits import MAX_EXACT_BYTES, MAX_EXACT_WORK
from pgm_torch.inference.exact.plan.contraction import Contraction
from pgm_torch.inference.exact.plan.steps import Step, Tree
from pgm_torch.inference.exact.structure.network import BYTES_PER_ENTRY, COPIES_OF_TERMS

TERMS_IN_A_BLOCK = 1 << 18
"""A large product in logs stores no more of its terms at a time."""

# The work of one multiplication, in a matmul and in logs, and of the calls that make a step. They were timed on a CPU.
WORK_OF_A_TERM_IN_MATMUL = 1 / 64
WORK_OF_A_TERM_IN_LOGS = 1 / 3
_WORK_OF_A_STEP = 8000
# The allocator does not reuse every byte that is freed, least of all among many small tables.
_SLACK = 1.7


class Limits(NamedTuple):
    memory: int
    work: float


def checked_limits(device: torch.device, max_memory: float | None = None, max_work: float | None = None) -> Limits:
    """Whoever allows more memory than a CPU's default expects a longer wait too, so the default work grows with it."""
    if max_memory is None:
        max_memory = memory_limit(device, MAX_EXACT_BYTES)
    check_number("max_memory", max_memory, 0, 2.0**62)
    if max_work is None:
        max_work = MAX_EXACT_WORK * max(1, max_memory / MAX_EXACT_BYTES)
    check_number("max_work", max_work)
    return Limits(int(max_memory), max_work)


def contraction_work(contraction: Contraction, work_of_a_term: float) -> float:
    """Without the calls, which are known only once the products are grouped into steps."""
    return sum(form.entries + work_of_a_term * form.terms for form in contraction.forms)


def tree_work(tree: Tree, work_of_a_term: float, rows: int = 1) -> float:
    """For each row, if `rows` of them share the calls."""
    arithmetic = sum(step.count * (step.form.entries + work_of_a_term * step.form.terms) for step in tree.steps)
    return arithmetic + _WORK_OF_A_STEP * len(tree.steps) / rows


def _message_entries(step: Step, side: int) -> int:
    return step.count * step.form.operand_entries(side) if step.sends[side] else 0


def _kept_entries(step: Step) -> int:
    """What the way up keeps for the way down: the result, and operands that had to be put side by side."""
    result = step.count * step.form.entries
    if step.count == 1:
        return result
    return result + _message_entries(step, 0) + _message_entries(step, 1)


def _scratch_entries(step: Step) -> int:
    """A product makes a rearranged copy of each factor, and rescaling makes one of the result or its message."""
    result = step.count * step.form.entries
    operand = max(step.form.operand_entries(0), step.form.operand_entries(1))
    copies = result + max(operand, _message_entries(step, 0), _message_entries(step, 1))
    if step.rescales:
        copies += result
    return max(copies, COPIES_OF_TERMS * min(step.count * step.form.terms, TERMS_IN_A_BLOCK))


def _most_entries_on_the_way_down(tree: Tree) -> int:
    """Each message lives from the step that sends it to the last that reads it."""
    readers = tree.readers()
    alive = most = 0
    for step in reversed(tree.steps):
        alive += _message_entries(step, 0) + _message_entries(step, 1)
        most = max(most, alive + _scratch_entries(step))
        for source in step.above.sources if step.above else ():
            readers[source] -= 1
            if not readers[source]:
                sender, side = divmod(source, 2)
                alive -= _message_entries(tree.steps[sender], side)
    return most


def tree_bytes(tree: Tree) -> int:
    """The peak for a row alone, without gradients, beside the model's own tables."""
    entries = sum(map(_kept_entries, tree.steps)) + _most_entries_on_the_way_down(tree)
    return int(_SLACK * BYTES_PER_ENTRY * entries)
