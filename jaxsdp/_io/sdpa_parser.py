"""The header and the matrices of an SDPA file, sparse or dense."""

import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .sdpa_text import Line, SDPAError, Text, lines

MAX_UNKNOWNS = 10**7
MAX_BLOCKS = 10**6
MAX_ENTRIES = 10**8  # of all the blocks of one matrix


class Header(NamedTuple):
    sizes: list[int]  # negative for a diagonal block
    objective: np.ndarray


class Table(NamedTuple):
    """The nonzero entries with row ≤ column, sorted; all indices but `matrix` count from zero."""

    matrix: np.ndarray
    block: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


def _numbers(source: Iterator[Line], count: int, name: str) -> Iterator[tuple[Line, float]]:
    """The next `count` numbers, which must end a line. Text may follow the last of them."""
    missing = count
    for line in source:
        if len(line.values) > missing:
            raise line.error(
                f"too many numbers for {name}: expected {missing}, found {len(line.values)}."
            )
        missing -= len(line.values)
        if missing and line.rest:
            raise line.error(f"expected a number for {name}, found {line.rest!r}.")
        yield from ((line, value) for value in line.values)
        if not missing:
            return
    raise SDPAError(f"the header is truncated: the file ends before the end of {name}.")


def _counted(text: Text) -> Line:
    """Words after a count may hold numbers of their own, but numbers alone are a mistake."""
    line = text.integers()
    return (
        line._replace(values=line.values[:1]) if line.rest or "(" in text.text.strip()[1:] else line
    )


def _count(source: Iterator[Text], name: str, limit: int) -> int:
    ((line, value),) = _numbers(map(_counted, source), 1, name)
    return line.integer(value, name, 1, limit)


def _header(source: Iterator[Text]) -> Header:
    unknowns = _count(source, "the number of unknowns", MAX_UNKNOWNS)
    blocks = _count(source, "the number of blocks", MAX_BLOCKS)
    sizes, entries = [], 0
    for line, value in _numbers(map(Text.integers, source), blocks, "the block sizes"):
        size = line.integer(value, "a block size", -MAX_ENTRIES, MAX_ENTRIES)
        entries += _length(size)
        if size == 0:
            raise line.error("a block size is zero.")
        if entries > MAX_ENTRIES:
            raise line.error(f"the blocks hold more than the limit of {MAX_ENTRIES:,} entries.")
        sizes.append(size)
    objective = _numbers(map(Text.reals, source), unknowns, "the objective")
    return Header(sizes, np.fromiter((value for _, value in objective), float))


def _length(size: int) -> int:
    return size * size if size > 0 else -size


def _body(source: Iterator[Text]) -> Iterator[Line]:
    """A last line with no digit in it, such as "end", closes the file."""
    for text in source:
        line = text.reals()
        if line.rest:
            if not any(map(str.isdigit, text.text)) and next(source, None) is None:
                return
            raise line.error(f"{line.rest!r} is not a finite number.")
        yield line


def _sparse(source: Iterator[Text], header: Header) -> Iterator[tuple]:
    for line in _body(source):
        if len(line.values) != 5:
            raise line.error(
                "an entry is 5 numbers (matrix, block, row, column, value), "
                f"not {len(line.values)}."
            )
        matrix = line.integer(line.values[0], "the matrix index", 0, len(header.objective))
        block = line.integer(line.values[1], "the block index", 1, len(header.sizes)) - 1
        size = header.sizes[block]
        row = line.integer(line.values[2], "the row index", 1, abs(size)) - 1
        column = line.integer(line.values[3], "the column index", 1, abs(size)) - 1
        if size < 0 and row != column:
            raise line.error(f"block {block + 1} is diagonal, so this index is out of range.")
        yield matrix, block, row, column, line.values[4], line.number


def _dense(source: Iterator[Text], header: Header) -> Iterator[tuple]:
    places = (
        (matrix, block, *(divmod(place, size) if size > 0 else (place, place)))
        for matrix in range(len(header.objective) + 1)
        for block, size in enumerate(header.sizes)
        for place in range(_length(size))
    )
    for line in _body(source):
        for value in line.values:
            place = next(places, None)
            if place is None:
                raise line.error("there are more numbers than the dense matrices hold.")
            yield *place, value, line.number
    if (place := next(places, None)) is not None:
        raise SDPAError(
            f"the file is truncated: it ends in block {place[1] + 1} of matrix {place[0]}."
        )


def _table(entries: Iterator[tuple]) -> Table:
    flat = array.array("d")
    for entry in entries:
        flat.extend(entry)
    rows = np.frombuffer(flat).reshape(-1, 6)
    rows[:, 2:4].sort(axis=1)
    rows = rows[np.lexsort(rows[:, 3::-1].T)]
    repeated = np.all(rows[1:, :4] == rows[:-1, :4], axis=1)
    for index in np.flatnonzero(repeated & (rows[1:, 4] != rows[:-1, 4]))[:1]:
        (matrix, block, row, column, first, before), (*_, second, number) = rows[index : index + 2]
        raise SDPAError(
            f"line {number:.0f}: two different values for entry "
            f"({row + 1:.0f}, {column + 1:.0f}) of "
            f"block {block + 1:.0f} of matrix {matrix:.0f}: {second}, and {first} on line "
            f"{before:.0f}. The matrices are symmetric, so both triangles must agree."
        )
    rows = np.delete(rows, np.flatnonzero(repeated), axis=0)
    rows = rows[rows[:, 4] != 0]
    matrix, block, row, column = rows[:, :4].astype(np.int64).T
    return Table(matrix, block, row, column, rows[:, 4].copy())


def _parse(text: str, dense: bool) -> tuple[Header, Table]:
    source = lines(text)
    try:
        header = _header(source)
        entries = _dense(source, header) if dense else _sparse(source, header)
        table = _table(entries)
        if not dense and not len(table.value):
            raise SDPAError("the file is truncated: no nonzero entry follows the header.")
        return header, table
    except SDPAError as error:
        if str(error).startswith("line "):
            raise
        last = text.rstrip().replace("\r\n", "\n").replace("\r", "\n").count("\n") + 1
        raise SDPAError(f"line {last}: {error}") from None


def parse(text: str, name: str) -> tuple[Header, Table]:
    """A .dat-s file is sparse. Any other is what its content shows; .dat settles a tie as dense."""
    name = name.lower().removesuffix(".gz")
    if name.endswith(".dat-s"):
        return _parse(text, dense=False)
    results, errors = [], []
    for dense in (True, False):
        try:
            results.append(_parse(text, dense))
        except SDPAError as error:
            errors.append(error)
        if results and name.endswith(".dat"):
            break
    if len(results) == 2:
        raise SDPAError("it reads as both formats. Name it .dat-s if sparse, or .dat if dense.")
    if not results:
        raise errors[0 if name.endswith(".dat") else 1]
    return results[0]
