"""A stand-in for a GPU. It computes on the CPU, but refuses what CUDA and NCCL refuse.

- An operation may not mix its tensors with the CPU's, other than single numbers and indices.
- NumPy cannot see its tensors.
- A collective may not be given a CPU tensor.

It says nothing of kernels, memory or speed. Importing this file registers the device with PyTorch for good, so it is
imported only by processes of their own.
"""

from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
_is_composite = cache(lambda func: func._can_decompose())
_COPIES = (aten.copy_, aten._to_copy)
_LOGIC = (aten.logical_and, aten.logical_or)  # which the gradient of a power uses
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def set_device(self, device):
        pass

    def synchronize(self, device=None):
        pass


backend_registration._setup_privateuseone_for_python_backend("strict", _Module())
DEVICE = torch.device("strict", 0)


class OnDevice(torch.Tensor):
    """A tensor that claims to be on the device. Its numbers are in `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = cls._make_wrapper_subclass(cls, held.shape, **layout, device=DEVICE)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a device's tensor to NumPy. Use Tensor.cpu() first.")
        return self.held.numpy()

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)  # as if it were loaded with map_location="cpu"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _tensors(values):
    """The tensors among some arguments. PyTorch's own walks through trees would take most of the time."""
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, item) for item in value)
    return function(value) if isinstance(value, torch.Tensor) else value


def _held(tensor):
    return getattr(tensor, "held", tensor)


def _check_devices(func, args, kwargs):
    if func.overloadpacket in _COPIES:
        return
    if func.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        args = (args[0], *args[2:])
    for position, tensor in enumerate(_tensors((*args, *kwargs.values()))):
        if not isinstance(tensor, OnDevice):
            numbers_allowed = torch.Tag.pointwise in func.tags or func.overloadpacket in (*_INDEXING, aten.fill_)
            numbers_allowed &= func.overloadpacket not in _LOGIC
            if tensor.dim() or not numbers_allowed or (position == 0 and func._schema.is_mutable):
                raise RuntimeError(f"Expected all tensors to be on the same device, but {func} got one on the CPU.")


def _run(func, args, kwargs):
    given = {id(t.held): t for t in _tensors((*args, *kwargs.values())) if isinstance(t, OnDevice)}
    if given:
        _check_devices(func, args, kwargs)
    options = {name: "cpu" if name == "device" else _mapped(_held, value) for name, value in kwargs.items()}
    result = func(*_mapped(_held, args), **options)
    if func is aten.copy_.default:
        return args[0]
    if torch.device(kwargs.get("device") or DEVICE).type == "cpu":
        return result
    with torch.inference_mode(args[0].is_inference() if func.is_view else torch.is_inference_mode_enabled()):
        # An operation in place gives back the tensor that it was given.
        return _mapped(lambda held: given[id(held)] if id(held) in given else OnDevice(held), result)


# Every new tensor on the device starts as one of these.
_library = torch.library.Library("aten", "IMPL")
for _op in (aten.empty.memory_format, aten.empty_strided.default):
    _library.impl(_op, lambda *args, op=_op, **kwargs: _run(op, args, kwargs), "PrivateUse1")
_library.impl(aten._copy_from.default, lambda source, to, *_: (to.held.copy_(source), to)[1], "PrivateUse1")
_fallbacks = torch.library.Library("_", "IMPL")  # autocast can be switched on, but casts nothing by itself
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")


class Rules(TorchDispatchMode):
    """Makes tensors on the device, and keeps the CPU's out of collectives."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.namespace == "aten" and _is_composite(func):  # inference mode leaves that to us
            with self:
                return func.decompose(*args, **kwargs)
        if func.namespace == "c10d" and "barrier" not in func.__name__:
            if not all(isinstance(tensor, OnDevice) for tensor in _tensors(args)):
                raise RuntimeError(f"No backend type associated with device type cpu, in {func}.")
        elif kwargs.get("device") is not None and torch.device(kwargs["device"]).type == DEVICE.type:
            return _run(func, args, kwargs)
        return func(*args, **kwargs)


# NCCL sends pickled objects through the device too.
torch.distributed.distributed_c10d._get_object_coll_device = lambda group=None: DEVICE.type


class StrictAccelerator(Accelerator):
    """The device, for a Trainer. Every rank has the same one."""

    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE] * devices

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def name():
        return DEVICE.type


class _Parallel(DDPStrategy):
    def setup_distributed(self):
        if not torch.distributed.is_initialized():  # Lightning would bind the group to the device, which gloo lacks
            cluster = self.cluster_environment
            address = f"tcp://{cluster.main_address}:{cluster.main_port}"
            torch.distributed.init_process_group("gloo", address, rank=self.global_rank, world_size=self.world_size)
        super().setup_distributed()

    def determine_ddp_device_ids(self):
        return None  # there are no streams to move the inputs on


def trainer_options(ranks):
    """What puts a Trainer on the device, under DDP unless there are no `ranks`."""
    strategy = _Parallel(process_group_backend="gloo") if ranks else SingleDeviceStrategy(DEVICE)
    return {"accelerator": StrictAccelerator(), "devices": ranks or 1, "strategy": strategy}


def the_rules_hold(ranks):
    """The device must refuse what it is here to find."""
    here, there = torch.ones(2), torch.ones(2, device=DEVICE)
    for mistake in (lambda: here + there, lambda: torch.stack([here[0], there[0]]), lambda: here[there.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mistake()
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(there)
    assert (here[0] * there[here.long()]).tolist() == [1, 1]
    if ranks > 1:
        with pytest.raises(RuntimeError, match="No backend"):
            torch.distributed.all_reduce(here)
        torch.distributed.all_reduce(there)
        assert there.tolist() == [ranks, ranks]
