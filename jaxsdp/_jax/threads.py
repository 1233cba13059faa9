"""Runs compiled programs side by side. XLA runs one loop on one core, however many there are."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jax._src import config

T = TypeVar("T")


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], T], items: Sequence, threads: int) -> Iterator[T]:
    """`map`, with the caller's settings, which JAX and Python keep for each thread."""
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    settings = [(option, option.value) for option in config.config_states.values()]
    variables = contextvars.copy_context()

    def call(item: Any) -> T:
        with contextlib.ExitStack() as stack:
            for option, value in settings:
                if option.value != value:
                    stack.enter_context(option(value))
            return variables.copy().run(function, item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
