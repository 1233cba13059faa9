"""Turns the errors of everyday mistakes in f and g into ones that name the cure."""

import re
from traceback import walk_tb

import jax

_CONES = "PSD|NonNegative|Zero|SecondOrder"


def _involves_scipy_sparse(error: Exception) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    named = re.search(r"\b(bsr|coo|csc|csr|dia|dok|lil)_(array|matrix)\b", str(error))
    return bool(named) or any(module.startswith("scipy.sparse") for module in modules)


def advice(error: Exception) -> str | None:
    """The rest of a sentence that begins with the function's name, if the mistake is known."""
    if _involves_scipy_sparse(error):
        return (
            "closes over a SciPy sparse matrix, which JAX cannot compute with. Pass it in args, "
            "or convert it by A.toarray() or jax.experimental.sparse.BCOO.from_scipy_sparse(A)."
        )
    if re.search(r"shift_(left|right)\w* does not accept", str(error)):
        return "uses >> or <<, which shift bits in JAX. For A ⪰ B, return jaxsdp.PSD(A - B) from g."
    if re.search(rf"(operand type|not supported between).*'({_CONES})'", str(error)):
        return (
            "compares or computes with a constraint. Do that inside the wrapper, which already "
            "says ≥ 0 or = 0: NonNegative(b - a) for a <= b, and PSD(-M) for M ⪯ 0."
        )
    if re.search(rf"\b({_CONES})\.__init__\(\) takes", str(error)):
        return (
            "gives a constraint several arrays, and each takes one. Write Zero(a - b) for a == b, "
            "and SecondOrder(jnp.append(t, v)) for ‖v‖ ≤ t."
        )
    if isinstance(error.__cause__ or error, jax.errors.TracerArrayConversionError):
        return (
            "passes x or args to NumPy or SciPy, which JAX cannot trace. Use jnp (jax.numpy) or "
            "jax.scipy there, as in jnp.block for np.block. Index with a traced value as "
            "jnp.asarray(A)[i]."
        )
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return (
            "needs the value of x or of an array in args, as if, and, max, float, the math module "
            "and a chained comparison do. JAX traces it without values: use jnp.where and the "
            "functions of jnp, write a ≤ x ≤ b as NonNegative(x - a) and NonNegative(b - x), and "
            "give a size as a Python integer."
        )
    return None
