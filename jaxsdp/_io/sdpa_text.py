"""From the bytes of an SDPA file to lines of numbers."""

import codecs
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

MAX_BYTES = 2**28

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(r"=|[^\s,{}()=]+")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_BARE_COMMA = re.compile(r"[0-9],[0-9]")
_BARE_SPACE = re.compile(r"[0-9]\s+[-+.0-9]")
_COMMENT = re.compile(r'(?:^|(?<=[\s})]))["*]')
_SECTION = re.compile(r"\*[ \t]*(INTEGER|RANK1)\*?\s+\*[ \t]*[0-9]")


class SDPAError(ValueError):
    """A file is not in SDPA format. The message names the line and the cause."""


class Line(NamedTuple):
    """The numbers that begin a line, and the first word after them."""

    number: int
    values: list[float]
    rest: str
    has_comma: bool  # between two digits, where it could be a decimal mark

    def error(self, cause: str) -> SDPAError:
        if self.has_comma:
            cause += " If a comma here is a decimal comma, write a point instead."
        return SDPAError(f"line {self.number}: {cause}")

    def integer(self, value: float, name: str, low: int, high: int) -> int:
        if not value.is_integer():
            raise self.error(f"{name} must be a whole number, not {value:g}.")
        if not low <= value <= high:
            raise self.error(f"{name} is {value:.15g}, out of the range {low:,} to {high:,}.")
        return int(value)


def read_bytes(path: str | os.PathLike) -> bytes:
    """The content, unpacked if it is gzipped. Its size is checked before any of it is kept."""
    too_large = f"the content is larger than the limit of {MAX_BYTES // 2**20} MiB."
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise SDPAError(too_large)
        # A pipe has no size, so the limit holds while reading too.
        chunks = []
        while chunk := file.read(2**20):
            chunks.append(chunk)
            if len(chunks) > MAX_BYTES // 2**20:
                raise SDPAError(too_large)
    content = b"".join(chunks)
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            size = 0
            while chunk := stream.read(2**20):
                size += len(chunk)
                if size > MAX_BYTES:
                    raise SDPAError(f"unpacked, {too_large}")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise SDPAError(f"the gzip data is damaged or cut short ({error}).") from None


def decode(content: bytes) -> str:
    """Only comments may hold more than ASCII, so a wrong guess of a code page changes no number."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:64]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    if encoding is not None:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


class Text(NamedTuple):
    """A line, less its comment. How it reads depends on what belongs there."""

    number: int
    text: str

    def integers(self) -> Line:
        """The numbers before any other text, which may touch the last one. No comma is decimal."""
        line = Line(self.number, [], "", bool(_BARE_COMMA.search(self.text)))
        for word in _WORD.findall(self.text):
            if found := _NUMBER.match(word):
                line.values.append(_value(line, found.group()))
            if not found or found.end() < len(word):
                return line._replace(rest=word[:40])
        return line

    def reals(self) -> Line:
        number, text = self
        line = Line(number, [], "", bool(_BARE_COMMA.search(text)))
        for match in _WORD.finditer(text):
            word = match.group()
            if not _NUMBER.fullmatch(word):
                if _NOT_FINITE.fullmatch(word) or word[0] in "+-.0123456789":
                    raise line.error(f"{word[:40]!r} is not a finite number.")
                line, text = line._replace(rest=word[:40]), text[: match.start()]
                break
            line.values.append(_value(line, word))
        if _BARE_COMMA.search(text) and _BARE_SPACE.search(text) and "." not in text:
            raise SDPAError(
                f"line {number}: spaces separate its numbers, so its comma reads as a decimal "
                "comma. Write a decimal point instead."
            )
        return line


def _value(line: Line, word: str) -> float:
    value = float(word.replace("D", "e").replace("d", "e"))
    if not math.isfinite(value):
        raise line.error(f"{word[:40]!r} is not a finite number.")
    return value


def lines(text: str) -> Iterator[Text]:
    """Every line that is neither blank nor a comment."""
    for number, raw in enumerate(io.StringIO(text.rstrip("\x1a"), newline=None), 1):
        comment = _COMMENT.search(raw)
        if _WORD.search(own := raw[: comment.start()] if comment else raw):
            yield Text(number, own)


def sections(text: str) -> list[str]:
    """SCIP-SDP lists its integer unknowns, and its blocks of rank one, in comments."""
    return sorted(set(_SECTION.findall(text)))
