"""A stand-in for a GPU: tensors with real data that claim another device, and keep CUDA's rules.

Whole commands run on it with `--device meta`. It counts what a GPU would have launched, waited for and copied.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any, Self
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from pgm_torch.benchmarks.operators import would_wait
from pgm_torch.common import devices
from pgm_torch.inference import axes

DEVICE = torch.device("meta")
_FREE_BYTES = 4 << 30
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_COPYING = ("_to_copy", "copy_")
_ALLOCATING = ("empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view")


class Remote(Tensor):
    """A tensor on the stand-in. Its data is in `held`."""

    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, held: Tensor) -> Self:
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        remote = Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)  # type: ignore[arg-type]
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise RuntimeError("a tensor of the stand-in device was used outside `second_device`")

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def __format__(self, spec: str) -> str:
        return format(self.cpu(), spec)


def _unwrap_tensors(values: Any) -> Any:
    return tree_map_only(Remote, lambda remote: remote.held, values)


def _check_placement(name: str, arguments: Any, tensors: list[Tensor]) -> None:
    """As on CUDA, the host may only supply single numbers, indices, and the source of a copy."""
    if name in _INDEXING:
        tensors = [arguments[0], *arguments[2:3]]
    if name in _COPYING:
        return
    writes_to_host = name.endswith("_") and not isinstance(arguments[0], Remote)
    reads_host_array = any(tensor.ndim > 0 and not isinstance(tensor, Remote) for tensor in tensors)
    if writes_to_host or reads_host_array:
        raise RuntimeError(f"{name} expected all tensors to be on the same device")


def _joined_axes(tensors: list[Tensor]) -> int:
    """How many axes an elementwise operator has, once those that follow each other in all its tensors are joined."""
    shape = torch.broadcast_shapes(*(tensor.shape for tensor in tensors))
    strides = [tensor.expand(shape).stride() for tensor in tensors]
    by_axis = [(size, own) for size, own in zip(shape, zip(*strides)) if size > 1]
    starts = {own for _, own in by_axis}
    return sum(tuple(size * stride for stride in own) not in starts for size, own in by_axis)


def _check_axes(func: Any, arguments: Any, tensors: list[Tensor], result: Any) -> None:
    name = func.overloadpacket.__name__
    if name in _INDEXING:
        count = max(len(arguments[1]), _joined_axes([index for index in arguments[1] if index is not None]))
    elif name.startswith("index_"):
        count = tensors[0].ndim
    elif torch.Tag.pointwise in func.tags or name in (*_COPYING, "clone"):
        count = _joined_axes([*tensors, result])
    else:
        count = max(_joined_axes([tensor]) for tensor in tensors)
    if count > axes.MOST_AXES:
        raise RuntimeError(f"{name}: tensor has too many (>{axes.MOST_AXES}) dims")


class Operators(TorchDispatchMode):
    """Runs each operator on the data that the stand-in's tensors hold, and counts what a GPU would have done."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = Counter[str]()
        self.waits = Counter[str]()
        self.bytes_copied = 0
        """Between the host and the device, either way."""
        self.traffic = 0
        """The bytes of all tensors that launches were given or returned."""
        self.is_lost = False
        """Set it, and every operator fails, as after a fault in a kernel."""

    def count_launch(self, name: str, *values: Any) -> None:
        self.launches[name] += 1
        self.traffic += sum(leaf.nbytes for leaf in tree_leaves(values) if isinstance(leaf, Tensor))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        reads_remote = any(isinstance(tensor, Remote) for tensor in tensors)
        ends_remote = kwargs["device"] == DEVICE if kwargs.get("device") else reads_remote
        if not reads_remote and not ends_remote:
            return func(*args, **kwargs)
        if self.is_lost and not func.is_view:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        if reads_remote:
            _check_placement(name, args, tensors)
        if name == "_to_copy":
            copies_across = reads_remote != ends_remote
        else:
            copies_across = name == "copy_" and len(set(map(type, tensors))) > 1
        if copies_across or would_wait(name, args):
            self.waits[name] += 1
        if copies_across:
            self.bytes_copied += tensors[-1].nbytes
        host_kwargs = _unwrap_tensors(kwargs)
        if kwargs.get("device"):
            host_kwargs["device"] = "cpu"
        result = func(*_unwrap_tensors(args), **host_kwargs)
        if not func.is_view and name not in _ALLOCATING:
            self.count_launch(name, tensors, result)
        if reads_remote and not func.is_view and max(tensor.ndim for tensor in tensors) > axes.MOST_AXES:
            _check_axes(func, _unwrap_tensors(args), _unwrap_tensors(tensors), result)
        if not func._schema.is_mutable:
            return tree_map_only(Tensor, Remote, result) if ends_remote else result
        changed = kwargs.get("out", args[0])
        if isinstance(changed, Remote) and changed.shape != changed.held.shape:
            with torch._C._DisableTorchDispatch():
                changed.data = Remote(changed.held)
        return changed


class _Literals(TorchFunctionMode):
    """Torch builds a tensor from Python numbers without dispatching, and for this device would drop them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func is Tensor.new_tensor and isinstance(args[0], Remote):
            return args[0].held.new_tensor(*args[1:], **kwargs).to(DEVICE)
        if func is Tensor.__setitem__ and isinstance(args[0], Remote) and not isinstance(args[2], Tensor):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return func(*args, **kwargs)


@contextmanager
def _launching_on(operators: Operators, proxies: Mapping[str, Callable[..., None]]) -> Iterator[None]:
    """A proxy or Triton's interpreter gets the tensors' data. A real GPU must never get their null pointers."""
    from triton import JITFunction
    from triton.runtime.interpreter import GridExecutor

    interpret = GridExecutor.__call__

    def launch(name: str, otherwise: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
        if any(type(argument) is Tensor for argument in arguments):
            raise ValueError("a pointer argument cannot be accessed from Triton")
        operators.count_launch(name, arguments)
        with _disable_current_modes():
            proxies.get(name, otherwise)(*_unwrap_tensors(arguments), **keywords)

    def refuse(*_: Any, **__: Any) -> None:
        raise RuntimeError("the stand-in device cannot launch a compiled kernel; set TRITON_INTERPRET=1")

    def interpreted(executor: Any, *arguments: Any, **keywords: Any) -> None:
        launch(executor.fn.__name__, partial(interpret, executor), *arguments, **keywords)

    def compiled(kernel: Any, *arguments: Any, **keywords: Any) -> None:
        launch(kernel.__name__, refuse, *arguments, **keywords)

    with mock.patch.object(GridExecutor, "__call__", interpreted), mock.patch.object(JITFunction, "run", compiled):
        yield


@contextmanager
def second_device(**proxies: Callable[..., None]) -> Iterator[Operators]:
    """`proxies` run in place of the Triton kernels of those names."""
    with (
        mock.patch.object(devices, "SUPPORTED_TYPES", {"cpu", DEVICE.type}),
        mock.patch.object(devices, "free_memory", lambda _: _FREE_BYTES),
        _Literals(),
        Operators() as operators,
        _launching_on(operators, proxies) if find_spec("triton") else nullcontext(),
    ):
        yield operators
