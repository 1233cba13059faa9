"""Stops a solve from outside its loop, at a time limit or at Ctrl-C, and keeps what it reached.

The loop asks after each step, with the ticket of its `Watch`. That works in compiled code too.
"""

import contextlib
import itertools
import math
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._io.display import show_compiling
from .._jax.interpreter.executable import Supervisor, supervised_by
from .._jax.primitives import scalar_primitive
from .._jax.traces import is_traced
from .._solution import Code, code

Ticket = Int[
    Array, "2"
]  # the number of a watch, and how many compiled steps may pass between polls

_BRIEF_STEPS = 8  # a callback takes as long as one of them
_PATIENCE = 0.05  # seconds between two polls while XLA compiles
_SPARE_TIME = 4  # times the cost of a compilation: with less left, the steps would gain little

_watches: dict[int, "Watch"] = {}
_numbers = itertools.count()


def _seconds(time_limit: Any, traced: bool) -> float:
    if time_limit is None:
        return math.inf
    if traced or is_traced(time_limit):
        raise ValueError(
            "time_limit cannot be used under jit, vmap or another trace, where a solve is a pure "
            "function. Limit it with max_steps, or call solve or solve_batch outside the trace."
        )
    kind = np.asarray(time_limit).dtype.kind
    if kind not in "iuf" or np.ndim(time_limit) or not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, at least 0, not {time_limit!r}.")
    return float(time_limit)


class _Interrupts:
    """Ctrl-C, put off until a solve has stopped. A second one is raised at once.

    Python runs no handler while its main thread waits for compiled code. But it writes each signal
    to a socket as it arrives, which any thread can read.
    """

    def __init__(self) -> None:
        self._handled, self._signals = 0, b""
        self._reader: socket.socket | None = None

    def _handle(self, *_: Any) -> None:
        self._handled += 1
        if self._handled > 1:
            raise KeyboardInterrupt

    def _read(self) -> bytes:
        with contextlib.suppress(OSError):
            self._signals += self._reader.recv(256) if self._reader else b""
        return self._signals

    @property
    def arrived(self) -> bool:
        return self._handled > 0 or signal.SIGINT in self._read()

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """A program with a handler of its own keeps it."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        self._reader, writer = socket.socketpair()
        with self._reader, writer:
            for end in (self._reader, writer):
                end.setblocking(False)
            before = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            signal.signal(signal.SIGINT, self._handle)
            try:
                yield
            except Exception:
                if self._handled > 1:  # it was raised in a callback, and XLA made an error of it
                    raise KeyboardInterrupt from None
                raise
            finally:
                signal.set_wakeup_fd(before)
                signal.signal(signal.SIGINT, signal.default_int_handler)
                if before >= 0 and self._read():  # an event loop was listening
                    with contextlib.suppress(OSError):
                        os.write(before, self._signals)


class Watch(Supervisor):
    """Of a call that was made at the time `called`. It does nothing if that is being `traced`."""

    def __init__(self, time_limit: Any, called: float, traced: bool, progress: bool):
        self._deadline, self._traced = called + _seconds(time_limit, traced), traced
        self._number, self._progress = next(_numbers) % 2**31, progress
        self._interrupts = _Interrupts()

    def ticket(self, brief_steps: bool) -> Any:
        steps = _BRIEF_STEPS if brief_steps and self._deadline == math.inf else 1
        return None if self._traced else np.array([self._number, steps], np.int32)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The work must have ended by the end of this."""
        if self._traced:
            yield
            return
        _watches[self._number] = self
        try:
            with self._interrupts.deferred(), supervised_by(self):
                yield
        finally:
            del _watches[self._number]

    @property
    def is_interrupted(self) -> bool:
        return self._interrupts.arrived

    def halt(self) -> Code:
        if self.is_interrupted:
            return Code.interrupted
        return Code.time_limit if time.monotonic() >= self._deadline else Code.running

    def may_compile(self, seconds: float) -> bool:
        in_time = time.monotonic() + _SPARE_TIME * seconds < self._deadline
        return in_time and not self.is_interrupted

    def waits_for(self, compilation: Future) -> bool:
        if self._progress:
            show_compiling()
        while self.halt() == Code.running and not compilation.done():
            wait([compilation], _PATIENCE)
        return compilation.done()


def poll(ticket: Ticket, count: Array) -> Array:
    """Why to stop, or `Code.running`. A `count` that changes keeps the question inside its loop."""
    return _poll(ticket, count)


def _answer(ticket: Any, count: Any) -> Any:
    """Work that outlives its watch was given up by a second Ctrl-C."""
    watch = _watches.get(int(np.asarray(ticket)[0]))
    return np.int32(Code.interrupted if watch is None else watch.halt())


def _by_callback(ticket: Ticket, count: Array) -> Array:
    def ask() -> Array:
        return jax.pure_callback(_answer, jax.ShapeDtypeStruct((), np.int32), ticket, count)

    return jax.lax.cond((count + 1) % ticket[1] == 0, ask, lambda: code(Code.running))


def _for_batch(inputs: tuple, axes: tuple) -> tuple[Array, None]:
    """One answer serves all the instances."""
    pairs = zip(inputs, axes, strict=True)
    return poll(*(own if axis is None else jnp.max(own, axis) for own, axis in pairs)), None


_poll = scalar_primitive("jaxsdp_poll", _answer, _by_callback, _for_batch)
