"""Living with `torch.func` and `torch.compile`. Transforms for derivatives work, and `vmap` is refused.

Torch has no public way to look through the wrappers of those transforms, so this file alone uses its private one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from pgm_torch.common.errors import InputError

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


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
