"""A batch of complex ground-state problems, as they are and as their real embeddings.

python benchmarks/hermitian.py [--size 16] [--count 64]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from measuring import best_time, compiled, ratio_in_turns, report

import jaxsdp


def _ground_state(wrapper, H):
    def f(rho, H):
        return jnp.vdot(H, rho).real

    def g(rho, _):
        return rho, jaxsdp.Zero(jnp.trace(rho).real - 1)

    return jaxsdp.solve(f, g, wrapper(np.eye(len(H)) / len(H)), H, throw=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16)
    parser.add_argument("--count", type=int, default=64)
    options = parser.parse_args()
    M = np.random.default_rng(0).normal(size=(options.count, *[options.size] * 2, 2)) @ [1, 1j]
    H, rows, calls = (M + M.mT.conj()) / 2, [], []
    embedding = np.block([[H.real, -H.imag], [H.imag, H.real]])
    for wrapper, data in (jaxsdp.Hermitian, H), (jaxsdp.Symmetric, embedding):
        _, run = compiled(jax.vmap(lambda H, own=wrapper: _ground_state(own, H)), data)
        seconds, solutions = best_time(run, data)
        calls.append(lambda run=run, data=data: run(data))
        rows.append(
            {
                "unknown": wrapper.__name__,
                "ms a problem": 1e3 * seconds / len(H),
                "success": int(solutions.success.sum()),
                "median steps": float(np.median(solutions.steps)),
                "error": float(np.abs(solutions.objective - np.linalg.eigvalsh(H)[:, 0]).max()),
            }
        )
    rows[0]["times faster"] = ratio_in_turns(calls[1], calls[0], rounds=10)
    report("hermitian", {f"{len(H)} ground states of size {options.size}": rows})


if __name__ == "__main__":
    main()
