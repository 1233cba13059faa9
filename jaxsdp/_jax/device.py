"""What the code that is being traced will run on.

A sealed function is traced again when it is lowered for another kind of device than the default,
so a program that one host exports for another takes the other's path.
"""

import math
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax

CPUS, GPUS = ("cpu",), ("gpu", "cuda", "rocm")


class Device(NamedTuple):
    is_cpu: bool
    is_tpu: bool  # or another that may lack float64, and may drop the error of a callback
    shards: int = 1  # the devices over which XLA may split a batch of its own accord
    is_pretended: bool = False


_lowering = jax.make_user_context(None)  # part of the key of JAX's caches


def _of(platform: str) -> Device:
    return Device(platform in CPUS, platform not in (*CPUS, *GPUS))


def device() -> Device:
    return _lowering.value or _of(jax.default_backend())


def _shards(axes: Any) -> int:
    """Inside `shard_map`, each device has its own part of the axes that are manual."""
    if not hasattr(axes, "manual_axes"):
        return getattr(axes, "num_devices", 1)
    return math.prod(size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes)


def lowering_for(platform: str, context: Any) -> AbstractContextManager:
    own = device() if device().is_pretended else _of(platform)
    own = own._replace(shards=_shards(context.module_context.axis_context))
    return _lowering(None if own == _of(jax.default_backend()) else own)


def on_one_shard() -> AbstractContextManager:
    return _lowering(device()._replace(shards=1))


def as_if_on(platform: str) -> AbstractContextManager:
    """Takes that platform's path on any device, so that tests and benchmarks can run it."""
    return _lowering(_of(platform)._replace(is_pretended=True))
