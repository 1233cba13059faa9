"""Counts what the program for a GPU holds. Lowering it needs no GPU."""

import collections

import jax

TESTS = "stablehlo.while", "stablehlo.case", "stablehlo.if"
KINDS = {"eigh": "syevd", "Cholesky": "potrf", "triangular solves": "triangular_solve"}


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))


def _name(operation):
    name, attributes = operation.name, operation.attributes
    target = attributes["call_target_name"].value if name == "stablehlo.custom_call" else name
    return target.replace("cholesky", "potrf")


class _Module:
    def __init__(self, module):
        functions = (own.operation for own in module.body.operations)
        self.functions = {own.attributes["sym_name"].value: own for own in functions}

    def always(self, region):
        """The operations that run whenever the region does."""
        for operation in (own.operation for own in region.blocks[0].operations):
            if operation.name == "func.call":
                yield from self.always(
                    self.functions[operation.attributes["callee"].value].regions[0]
                )
            else:
                yield operation

    def loops(self, region):
        """The operations of the body of each loop."""
        for operation in self.always(region):
            if operation.name == "stablehlo.while":
                yield list(self.always(operation.regions[1]))
            if operation.name in TESTS:
                for inner in operation.regions:
                    yield from self.loops(inner)


def interior_point_step(program):
    """For a convex problem: the tests that the host makes in every step, and the LAPACK calls.

    The step is the last loop that takes both an eigendecomposition and several Cholesky factors.
    """
    module, found = _Module(text := program.compiler_ir()), []
    for body in module.loops(module.functions["main"].regions[0]):
        names = collections.Counter(map(_name, body))
        calls = {
            kind: sum(count for name, count in names.items() if mark in name)
            for kind, mark in KINDS.items()
        }
        if calls["eigh"] and calls["Cholesky"] >= 3:
            found.append({"host tests": 1 + sum(names[name] for name in TESTS), **calls})
    del text  # the operations live only as long as their module
    return found[-1]
