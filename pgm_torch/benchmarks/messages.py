"""The two best-known uses of message passing: stereo beside gco's graph cuts, and decoding beside the package ldpc."""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from math import sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from pgm_torch import FactorGraph, belief_propagation
from pgm_torch.benchmarks.setting import Rows, Setting, run_python, threads

_DISPARITIES = 32
_MOST_COST = 20
_COST_OF_A_STEP = 5
_MOST_STEPS = 3
# Neighbours whose colours differ by less than this are twice as keen to agree.
_LOW_CONTRAST = 8
_SUM_PRODUCT_ROUNDS = 20
_WORDS = 1000
_MOST_ROUNDS = 50
# Eb/N0 in decibels, at which each code fails on a few words in a hundred.
_CODES = {"MACKAY_504_1008": 2.0, "WIMAX_480_576": 3.5, "10GBPS-ETHERNET_1723_2048": 3.6}


class Stereo(NamedTuple):
    """Costs, which are log weights with the sign changed. All are whole numbers, as gco needs."""

    of_pixels: np.ndarray
    """[V, S]."""
    pairs: np.ndarray
    weights: np.ndarray
    of_steps: np.ndarray
    """[S, S]."""

    def graph(self) -> FactorGraph:
        graph = FactorGraph([_DISPARITIES] * len(self.of_pixels)).add_evidence(-self.of_pixels)
        return graph.add_pairwise(self.pairs, -self.of_steps, weights=self.weights)

    def energy(self, labels: np.ndarray) -> int:
        of_pairs = self.weights * self.of_steps[labels[self.pairs[:, 0]], labels[self.pairs[:, 1]]]
        return int(np.take_along_axis(self.of_pixels, labels[:, None], 1).sum(dtype=float) + of_pairs.sum(dtype=float))


def motorcycle(rows: int | None = None) -> Stereo:
    """Middlebury's stereo pair of that name, which scikit-image ships, at half size; or only its first rows."""
    from skimage.data import stereo_motorcycle

    left, right = (
        torch.avg_pool1d(torch.tensor(view[:rows]).permute(2, 0, 1).float(), 2) for view in stereo_motorcycle()[:2]
    )
    left, right = ((view[:, ::2] + view[:, 1::2]) / 2 for view in (left, right))
    costs = torch.full((*left.shape[1:], _DISPARITIES), float(_MOST_COST))
    for shift in range(_DISPARITIES):
        mismatch = (left - right.roll(shift, 2)).abs().mean(0)
        costs[:, shift:, shift] = mismatch[:, shift:].clamp(max=_MOST_COST).round()
    pixels = torch.arange(left[0].numel()).view_as(left[0])
    pairs = torch.cat([pixels.unfold(axis, 2, 1).reshape(-1, 2) for axis in (1, 0)])
    contrast = left.flatten(1)[:, pairs].diff().abs().mean((0, 2))
    steps = (torch.arange(_DISPARITIES)[:, None] - torch.arange(_DISPARITIES)).abs().clamp(max=_MOST_STEPS)
    tensors = costs.flatten(0, 1), pairs, 1.0 + (contrast < _LOW_CONTRAST), _COST_OF_A_STEP * steps.float()
    return Stereo(*(tensor.numpy() for tensor in tensors))


def _reweighted(problem: Stereo, rounds: int, device: torch.device) -> np.ndarray:
    found = belief_propagation(
        problem.graph(), "max-product", schedule="tree-reweighted", max_rounds=rounds, device=device
    )
    return found.assignment.cpu().numpy()


def _graph_cuts(problem: Stereo, cycles: int) -> np.ndarray:
    from gco import cut_general_graph

    of_pixels, pairs, weights, of_steps = (array.astype(np.int32) for array in problem)
    return cut_general_graph(pairs, weights, of_pixels, of_steps, n_iter=cycles, down_weight_factor=1)


def _peak_memory_added() -> float:
    """In MB, from within a fresh process whose kernels are loaded. Only Linux can start its peak afresh."""

    def status(name: str) -> float:
        return int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0]) * 1024 / 1e6

    problem = motorcycle()
    is_near = (problem.pairs < 1000).all(1)
    corner = Stereo(problem.of_pixels[:1000], problem.pairs[is_near], problem.weights[is_near], problem.of_steps)
    _reweighted(corner, 1, torch.device("cpu"))
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    _reweighted(problem, _SUM_PRODUCT_ROUNDS, torch.device("cpu"))
    return status("VmHWM") - before


def stereo(setting: Setting) -> Rows:
    """Depth from a stereo pair of 370x250 pixels with 32 disparities, on one thread, with the building of the graph."""
    if not find_spec("skimage"):
        return
    problem = motorcycle(4 if setting.is_quick else None)
    runs = {f"TRW-S, {rounds} rounds": partial(_reweighted, problem, rounds, setting.device) for rounds in (5, 20)}
    if find_spec("gco"):
        runs |= {f"gco, {cycles} cycle(s)": partial(_graph_cuts, problem, cycles) for cycles in (1, 3)}

    def sum_product() -> None:
        belief_propagation(problem.graph(), max_rounds=_SUM_PRODUCT_ROUNDS, device=setting.device)

    with threads(1):
        seconds = setting.race({**runs, "sum-product": sum_product})
        for name, run in runs.items():
            yield {"method": name, "seconds": seconds[name], "energy": f"{problem.energy(run()):,}"}
    yield {"measure": "seconds per round of sum-product", "value": seconds["sum-product"] / _SUM_PRODUCT_ROUNDS}
    if sys.platform == "linux":
        output, _, _ = run_python("-c", f"from {__name__} import _peak_memory_added as added; print(added())")
        yield {"measure": "MB that TRW-S adds to the peak memory", "value": float(output.split()[-1])}


def read_alist(path: Path) -> list[list[int]]:
    """The bits of each check, from a file in MacKay's format. Its last lines list them, from 1, padded with zeros."""
    lines = [line for line in path.read_text().splitlines() if line.strip() and not line.startswith("#")]
    check_count = int(lines[0].split()[1])
    return [[int(word) - 1 for word in line.split() if word != "0"] for line in lines[-check_count:]]


def _our_decoder(checks: list[list[int]], ratios: np.ndarray, odd: np.ndarray, **options: Any) -> np.ndarray:
    graph = FactorGraph([2] * ratios.shape[1]).add_parity(checks, odd)
    graph.add_evidence(np.stack([ratios, np.zeros_like(ratios)], 2))
    return belief_propagation(graph, until_satisfied=True, max_rounds=_MOST_ROUNDS, **options).assignment.cpu().numpy()


def _their_decoder(matrix: np.ndarray, ratios: np.ndarray, odd: np.ndarray) -> np.ndarray:
    from ldpc import BpDecoder

    decoder = BpDecoder(matrix, error_rate=0.1, max_iter=_MOST_ROUNDS, bp_method="product_sum")
    words = (ratios < 0).astype(np.uint8)
    syndromes = (words.astype(np.float32) @ matrix.T.astype(np.float32) + odd).astype(np.uint8) % 2
    for word, own_ratios, syndrome in zip(words, ratios.astype(float), syndromes):
        decoder.update_channel_probs(1 / (1 + np.exp(abs(own_ratios))))
        word ^= decoder.decode(syndrome)
    return words


def ldpc(setting: Setting) -> Rows:
    """1,000 random words with their syndromes, over a Gaussian channel, in at most 50 rounds on one thread."""
    random = np.random.default_rng(setting.seed)
    for name, decibels in _CODES.items():
        if setting.data is None or not (path := setting.data / "ldpc" / f"{name}.alist").exists():
            continue
        checks = read_alist(path)
        message_bits, bits = map(int, name.split("_")[-2:])
        matrix = np.stack([np.bincount(check, minlength=bits) for check in checks]).astype(np.uint8)
        words = random.integers(2, size=(setting.size(_WORDS, 4), bits))
        odd = words.astype(np.float32) @ matrix.T.astype(np.float32) % 2 == 1
        variance = bits / (2 * message_bits * 10 ** (decibels / 10))
        ratios = (random.normal(1 - 2 * words, sqrt(variance)) * 2 / variance).astype(np.float32)
        ours = partial(_our_decoder, checks, ratios, odd, device=setting.device)
        runs: dict[str, Callable[[], np.ndarray]] = {
            "sequential, no damping": partial(ours, schedule="sequential", damping=0),
            "the defaults": ours,
        }
        if find_spec("ldpc"):
            runs["ldpc"] = partial(_their_decoder, matrix, ratios, odd)
        with threads(1):
            seconds = setting.race(runs)
        for decoder, run in runs.items():
            row = {"code": name, "decoder": decoder, "seconds": seconds[decoder]}
            row["frame errors"] = int((run() != words).any(1).sum())
            yield row | ({"times ldpc": seconds["ldpc"] / seconds[decoder]} if "ldpc" in runs else {})
