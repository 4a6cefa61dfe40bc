"""Living with the caller's modes of torch: `torch.func`, `torch.compile`, autocast and the matmul precision.

Transforms for derivatives work, and `vmap` is refused. Answers do not depend on the precision that is set.

TF32 keeps ten bits and bfloat16 seven, too few for messages or for squares that nearly cancel.

Torch has no public way to look through the wrappers of those transforms, so this file alone uses its private one.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from pgm_torch.common.errors import InputError

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
Answer = TypeVar("Answer")

# Since torch 2.9 each backend has a setting of its own, beside the older one for all.
_LIBRARIES: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
_BACKENDS = [library.matmul for library in _LIBRARIES if hasattr(torch.backends, "fp32_precision")]


def never_compiled(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """As `torch.compiler.disable`, which would import Dynamo and so slow every start. A call is one graph break."""
    vars(function)["_torchdynamo_disable"] = True
    with suppress(AttributeError):  # If torch renames these, the only cost is more breaks.
        frames: Any = torch._C._dynamo.eval_frame
        skip = frames._FrameAction.SKIP
        frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def is_transforming() -> bool:
    return torch._C._are_functorch_transforms_active()


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Tensors that are made in the block are plain ones, which may be cached and read by NumPy."""
    with torch._C._DisableFuncTorch():
        yield


def unwrap_tensor(tensor: Tensor) -> Tensor:
    """The plain tensor within the wrappers of any transforms. Raises `InputError` if `vmap` is among them."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise InputError(
                "pgm_torch cannot run under torch.vmap, since it looks at values to decide what to do. Give the "
                "inputs leading batch axes in place of vmap; for a gradient for each example, give each its own "
                "copy of the weights"
            )
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def refuse_vmap(tensor: Tensor) -> None:
    unwrap_tensor(tensor)


def is_differentiated(tensor: Tensor) -> bool:
    """Whether autograd is following the tensor, in either direction."""
    return (tensor.requires_grad and torch.is_grad_enabled()) or forward_ad.unpack_dual(tensor).tangent is not None


def allows_own_backward(tensor: Tensor) -> bool:
    """Whether an operation with only a backward pass of its own will do. Transforms and forward mode need more."""
    return not is_transforming() and forward_ad.unpack_dual(tensor).tangent is None


def is_batched(gradient: Tensor) -> bool:
    """Whether a backward pass runs for many gradients at once, as for a Jacobian. NumPy cannot read such a tensor."""
    return is_transforming() or _functorch.is_legacy_batchedtensor(gradient)


def recomputed_in_backward(compute: Callable[[], Outcome]) -> Outcome:
    """`compute()`, which a backward pass runs again, so that what it makes on the way need not be kept."""
    if not torch.is_grad_enabled() or is_transforming():
        return compute()
    return checkpoint(compute, use_reentrant=False, preserve_rng_state=False)


def _use_full_matmuls() -> Callable[[], None]:
    """Returns the function that puts the settings back."""
    by_backend = [backend.fp32_precision for backend in _BACKENDS]
    if by_backend and set(by_backend) <= {"none", "ieee"}:
        return lambda: None
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"  # The older setting cannot be read while these are lower than it.
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_BACKENDS, by_backend):
            backend.fp32_precision = "none"  # It then inherits, as it may have done before.
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision

    return restore


class _FullMatmuls:
    """The settings belong to the whole process, so the first thread in changes them, and the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore = _use_full_matmuls()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore()


_full_matmuls = _FullMatmuls()


def at_full_precision(entry_point: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    @never_compiled
    @wraps(entry_point)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        with _full_matmuls, ExitStack() as stack:
            for device_type in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device_type, enabled=False))
            return entry_point(*arguments, **keywords)

    return run
