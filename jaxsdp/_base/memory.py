"""What fits in memory. A problem that cannot is refused before anything of its size is made."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

GIGABYTE = 1e9
_VECTORS = 100  # of the problem's length, that a matrix-free solve holds at its peak
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS = 1e8  # bytes
_CHUNK_BYTES = 2**29  # of an accelerator. A solve and its derivative hold up to three chunks


@functools.cache
def capacity() -> float:
    """The bytes of the default device, or of this machine or container. Infinite if unknown."""
    limits = [math.inf]
    if own := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return own
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def vector_bytes(length: int, itemsize: int) -> int:
    return _VECTORS * itemsize * length


def chunk_that_fits(bytes_each: float) -> int:
    return math.ceil(_CHUNK_BYTES / bytes_each)


def require_room(unknowns: int, entries: int, itemsize: int) -> None:
    needed = vector_bytes(max(unknowns, entries), itemsize)
    if needed > _ALWAYS_FITS and needed > capacity():
        raise ValueError(
            f"A problem with {unknowns:,} unknowns and {entries:,} constraint entries needs about "
            f"{needed / GIGABYTE:,.0f} GB, and the memory is {capacity() / GIGABYTE:,.0f} GB. "
            "Every block is stored as a dense matrix: split a block-diagonal one into its blocks, "
            "write a diagonal one as NonNegative, or use a larger machine."
        )
