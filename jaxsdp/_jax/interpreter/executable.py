"""A traced function, run on known values: by NumPy at first, and compiled once that repays."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..jaxprs import Jaxpr, has_refs, opened
from .costs import Account, Tier, compiler_options, current_account, gain
from .evaluator import Evaluator
from .graph import on_host


class Supervisor:
    """Whoever waits for a result. It may prefer interpreting to a wait for XLA."""

    def may_compile(self, seconds: float) -> bool:
        return True

    def waits_for(self, compilation: Future) -> bool:
        return True


_forced = contextvars.ContextVar("always_compile", default=False)
_supervisor = contextvars.ContextVar("supervisor", default=Supervisor())  # noqa: B039 (no state)


@contextlib.contextmanager
def _with_value(variable: contextvars.ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def always_compile() -> contextlib.AbstractContextManager[None]:
    """A context in which whatever jaxsdp runs outside `jit` is compiled from its first call.

    Otherwise it is interpreted until it has run enough to repay a compilation, and the last digits
    of a result may change at that point.
    """
    return _with_value(_forced, True)


def supervised_by(supervisor: Supervisor) -> contextlib.AbstractContextManager[None]:
    return _with_value(_supervisor, supervisor)


class Executable:
    """`function` computes the `jaxpr`. `jit` does for any such function what `jax.jit` does."""

    def __init__(self, jaxpr: Jaxpr, function: Callable, jit: Callable[..., Any]):
        self.jaxpr, self._jit, self._gains, self._costliest = jaxpr, jit, 0.0, 0.0
        self._tier, self._evaluator = Tier(function, opened(jaxpr)[0].eqns), Evaluator(jaxpr)
        self._is_hasty = False  # it was compiled without XLA's optimisations

    def _compile(self, tier: Tier, inputs: Sequence, **options: Any) -> Callable | None:
        """XLA cannot be interrupted, so it works in a thread that need not be waited for."""
        supervisor = _supervisor.get()
        if not supervisor.may_compile(tier.price):
            return None
        jitted, pool = self._jit(tier.function, compiler_options=options), ThreadPoolExecutor(1)
        compilation = pool.submit(jitted.lower(*inputs).compile)
        pool.shutdown(wait=False)
        if not supervisor.waits_for(compilation):
            return None
        compilation.result()
        return jitted

    def compiled(self, inputs: Sequence, required: bool = False) -> Callable | None:
        """The compiled function, or None if this call is to be `interpreted`."""
        tier = self._tier
        if tier.compiled is None or (self._is_hasty and _forced.get()):
            if required or has_refs(self.jaxpr):
                tier.compiled = self._jit(tier.function)
            elif _forced.get():
                tier.compiled, self._is_hasty = self._compile(tier, inputs) or tier.compiled, False
            elif tier.is_repaid_by(self._gains):
                options = compiler_options(self._costliest)
                tier.compiled, self._is_hasty = (
                    self._compile(tier, inputs, **options),
                    bool(options),
                )
            if tier.compiled is not None:
                self._evaluator = Evaluator(self.jaxpr)  # frees the steps of the old one
        return tier.compiled

    def interpreted(self, *inputs: Any) -> Sequence:
        """The results are NumPy arrays, which may share their memory with the inputs."""
        account = Account(self._compile)
        with _with_value(current_account, account), np.errstate(all="ignore"):
            results = self._evaluator(*map(on_host, inputs))
        self._gains += gain(account.spent, len(inputs) + len(results))
        self._costliest = max(self._costliest, account.spent)
        return results
