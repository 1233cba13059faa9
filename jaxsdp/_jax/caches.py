"""Bounds what is kept of old problems, however many shapes a process meets."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

_KEPT = 1024  # entries. A problem has about 30, and a compiled one holds 600 memory mappings


class _Recent:
    """The values that were last used. `jax.clear_caches` empties it."""

    def __init__(self, kept: int) -> None:
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock, self._made, self._kept = threading.RLock(), 0, kept
        self.jitted: list[Any] = []

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (entry := self._values.get(key)) is not None:
                self._values.move_to_end(entry[0])  # the stored key is found by its identity
                return entry[1]
        value = make()
        with self._lock:
            self._values[key], self._made = (key, value), self._made + 1
            if len(self._values) > self._kept:
                self._values.popitem(last=False)
            if self._made % self._kept == 0:
                for function in self.jitted:
                    function.clear_cache()
        return value

    def cache_clear(self) -> None:
        with self._lock:
            self._values.clear()


_recent = _Recent(_KEPT)
register_backend_cache(_recent, "jaxsdp")
recent = _recent.get


def bounded_cache(kept: int) -> Callable[[Hashable, Callable[[], Any]], Any]:
    """Like `recent`, for values that are too large to keep as many of."""
    register_backend_cache(cache := _Recent(kept), "jaxsdp")
    return cache.get


def traced_once(function: Callable[..., T] | None = None, **options: Any) -> Any:
    """`jax.jit` for a function of a problem, whose traces must go when the problem has."""
    if function is None:
        return functools.partial(traced_once, **options)
    _recent.jitted.append(jitted := jax.jit(function, **options))
    return jitted
