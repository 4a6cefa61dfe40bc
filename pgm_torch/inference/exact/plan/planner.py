"""Finding a plan within the limits, and spending on that in proportion to the work that it may save."""

from collections import Counter
from functools import lru_cache
from itertools import count
from math import inf, prod
from typing import NamedTuple

import torch

from pgm_torch.common.errors import TooWide
from pgm_torch.common.modes import outside_transforms
from pgm_torch.inference.exact.plan.contraction import Contraction
from pgm_torch.inference.exact.plan.costs import Limits, contraction_work, tree_bytes, tree_work
from pgm_torch.inference.exact.plan.ordering import HOPELESS, Annealer, Orders
from pgm_torch.inference.exact.plan.steps import Tree, plan_tree
from pgm_torch.inference.exact.structure.network import Structure

# Enough for a training loop over sequences of many lengths.
_PLANS_KEPT = 64
# The search may take this share of the work of the best plan so far; new orders may take a part of that.
_SHARE_FOR_SEARCH = 0.25
_PART_FOR_ORDERS = 0.25
# The most work before a model is accepted or refused, and the most before one is run.
_MOST_BEFORE_DECIDING = 1.5e8
_MOST_IN_ALL = 2e9
# With less work than this at stake, the first plan is taken as it is.
_LEAST_WORTH_A_SEARCH = 1e7
# Annealing has seldom gained more than this factor, so a plan that is further from the limit is given up.
_MOST_TO_GAIN = 1e6
_FIRST_SWEEPS = 100
_FEWEST_SWEEPS = 30
# The work of annealing again after each variable that is sliced.
_WORK_AFTER_SLICING = 5e6
# The work of building a contraction, for each of its nodes.
_WORK_OF_A_NODE = 1000


class Job(NamedTuple):
    """All that a plan depends on."""

    structure: Structure
    rows: int
    work_of_a_term: float
    device: torch.device
    has_joint: bool


class Plan(NamedTuple):
    structure: Structure
    """In which each sliced variable has one state."""
    sliced: tuple[int, ...]
    tree: Tree
    memory: int
    """In bytes, for one row."""
    work: float
    """For one row, over all slices."""

    def is_within(self, limits: Limits) -> bool:
        return self.memory <= limits.memory and self.work <= limits.work


def _plan(job: Job, contraction: Contraction, sliced: tuple[int, ...] = ()) -> Plan:
    structure = job.structure.with_one_state(sliced)
    # A later call may want gradients, so the plan's tensors must be ordinary ones.
    with torch.inference_mode(False), outside_transforms():
        tree = plan_tree(contraction, structure.variables_by_count(), structure.tables_by_leaf(), job.has_joint)
        tree.to(job.device)
    slices = prod(job.structure.counts[variable] for variable in sliced)
    return Plan(structure, sliced, tree, tree_bytes(tree), slices * tree_work(tree, job.work_of_a_term))


class FirstPlan(NamedTuple):
    plan: Plan | None
    """None if it is hopeless."""
    order: list[int] | None
    is_worth_a_search: bool


@lru_cache(_PLANS_KEPT)
def first_plan(job: Job) -> FirstPlan:
    """The plan from a single order, which is all that a small model needs."""
    scopes = job.structure.scopes()
    counts = list(job.structure.counts)
    orders = Orders(scopes, counts, job.rows)
    order = orders.attempt(0)
    if order is None:
        return FirstPlan(None, None, is_worth_a_search=True)
    contraction = Contraction(scopes, counts, order)
    plan = _plan(job, contraction)
    at_stake = job.rows * tree_work(plan.tree, job.work_of_a_term, job.rows)
    least_search = orders.work_of_an_attempt + _WORK_OF_A_NODE * len(contraction.scopes)
    return FirstPlan(plan, order, at_stake > max(_LEAST_WORTH_A_SEARCH, least_search / _SHARE_FOR_SEARCH))


class _Search:
    """The best contraction so far. Its budget is counted in work, not in time, so that it always finds the same."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._seeds = count()
        self._spent = 0.0
        self.best: Contraction | None = None
        self.work = inf
        """Of one slice of one row."""
        self.sliced: tuple[int, ...] = ()

    @property
    def slices(self) -> int:
        return prod(self._job.structure.counts[variable] for variable in self.sliced)

    def _budget(self, most: float) -> float:
        return min(most, _SHARE_FOR_SEARCH * self.work * self.slices * self._job.rows)

    def _consider(self, contraction: Contraction) -> None:
        self._spent += _WORK_OF_A_NODE * len(contraction.scopes)
        work = contraction_work(contraction, self._job.work_of_a_term)
        if work < self.work:
            self.best = contraction
            self.work = work

    def try_orders(self) -> None:
        scopes = self._job.structure.scopes()
        counts = list(self._job.structure.counts)
        orders = Orders(scopes, counts, self._job.rows)
        order = first_plan(self._job).order
        for attempt in count(1):
            self._spent += orders.work_of_an_attempt
            if order is not None:
                self._consider(Contraction(scopes, counts, order))
            allowed = _PART_FOR_ORDERS * self._budget(_MOST_BEFORE_DECIDING)
            if not orders.work_of_an_attempt or self._spent + orders.work_of_an_attempt > allowed:
                return
            order = orders.attempt(attempt)

    def anneal(self, most: float) -> None:
        """Cool the best tree again and again, each time twice as slowly, while the budget lasts."""
        sweeps = _FIRST_SWEEPS
        while self.best and self._spent < self._budget(most):
            annealer = Annealer(self.best, self._job.work_of_a_term)
            sweeps = min(sweeps, int((self._budget(most) - self._spent) / annealer.work_of_a_sweep))
            if sweeps < _FEWEST_SWEEPS:
                return
            self._spent += sweeps * annealer.work_of_a_sweep
            self._consider(annealer.run(sweeps, next(self._seeds)))
            sweeps *= 2

    def slice_once(self) -> bool:
        """Slice the variable that is in the most work, which repeats the least. False if none is left."""
        assert self.best
        shares = Counter[int]()
        for form, (a, b) in zip(self.best.forms, self.best.operands):
            for variable in {*self.best.scopes[a], *self.best.scopes[b]}:
                if self.best.counts[variable] > 1:
                    shares[variable] += form.entries + int(self._job.work_of_a_term * form.terms)
        if not shares:
            return False
        ((variable, _),) = shares.most_common(1)
        self.sliced = (*self.sliced, variable)
        self.work = inf
        self._consider(self.best.with_one_state(variable))
        self.anneal(self._spent + _WORK_AFTER_SLICING)
        return True

    def plan(self) -> Plan:
        assert self.best
        return _plan(self._job, self.best, self.sliced)


def _refusal(qualifier: str, memory: float, work: float, limits: Limits) -> TooWide:
    """The amounts are those of the best plan without slicing."""
    needs = f"{qualifier} {memory / 2**30:,.3g} GiB of memory and {work:.2g} units of work"
    allowed = f"It may use {limits.memory / 2**30:.3g} GiB and {limits.work:.2g} units"
    if work <= limits.work:
        allowed += ", and slicing does not bring it within both"
    return TooWide(needs, memory, work, f"{allowed}. Raise max_memory or max_work (--max-memory, --max-work), or use")


@lru_cache(_PLANS_KEPT)
def searched_plan(job: Job, limits: Limits) -> Plan:
    """Raises `TooWide` if no plan within the limits is found."""
    search = _Search(job)
    search.try_orders()
    if search.best is None:
        raise _refusal("more than", 8 * HOPELESS, HOPELESS, limits)
    if search.work < _MOST_TO_GAIN * limits.work:
        search.anneal(_MOST_BEFORE_DECIDING)
    plan = whole = search.plan()
    while plan.memory > limits.memory and plan.work <= limits.work and search.slice_once():
        plan = search.plan()
    if not plan.is_within(limits):
        raise _refusal("about", whole.memory, whole.work, limits)
    if plan.work * job.rows * _SHARE_FOR_SEARCH < _MOST_BEFORE_DECIDING:
        return plan
    search.anneal(_MOST_IN_ALL)
    polished = search.plan()
    return polished if polished.is_within(limits) else plan


def forget_plans() -> None:
    first_plan.cache_clear()
    searched_plan.cache_clear()
