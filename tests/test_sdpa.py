import gzip
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsdp import SDPAError, read_sdpa

CLEAN = (Path(__file__).parents[1] / "examples" / "small.dat-s").read_text()
DENSE = """2
2
(2, -2)
{1, 4}
{ { {0, -1}, {-1, 0} } {0.5, -2.5} }
{ { {1, 0}, {0, 0} } {1, 0} }
{ { {0, 0}, {0, 1} } {0, -1} }
"""
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="problem.dat-s"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sdpa(folder / name)

    return read


def assert_is_the_sample(problem):
    matrix, diagonal = problem.blocks(problem.g(np.array([3.0, 7])))
    assert problem.f(np.array([3.0, 7])) == 31 and problem.x0.shape == (2,)
    assert matrix.tolist() == [[3, 1], [1, 7]] and diagonal.tolist() == [2.5, -4.5]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        "* a comment\n\n" + CLEAN.replace("\n0 2", '\n\n* another\n"and another\n0 2'),
        CLEAN.replace("2 -2 =", "{2, -2}=").replace("1.0 4.0", "(+1.0,\n 4.0D+00)"),
        CLEAN.replace(" = ", "="),
        *(re.sub(r"(?m)^2 =.*", f"2{text}", CLEAN) for text in (" - rows", " (2 of 3)", "mDIM")),
        CLEAN + "end\n",
        CLEAN.replace("0 1 1 2", "0 1 2 1"),
        CLEAN + "0 1 2 1 -1 * the same entry again",
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("1 2 1 1 1.0", "1,2,1,1,1"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ('"Übung \x85 1 2\n' + CLEAN).encode("latin-1"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    ],
    ids=lambda _: "",
)
def test_ways_of_writing_the_sample(read, content):
    assert_is_the_sample(read(content))


def test_commas_and_spaces_among_the_sizes(read):
    assert read("1\n3\n2,2 -2\n1\n1 1 1 1 1\n").block_sizes == (2, 2, -2)


@pytest.mark.parametrize(("section", "word"), [("INTEGER", "integer"), ("RANK1", "rank one")])
def test_a_section_that_changes_the_problem_gives_a_warning(read, section, word):
    with pytest.warns(UserWarning, match=f"{word}.*relaxation"):
        assert_is_the_sample(read(CLEAN + f"*{section}\n*1\n"))


@pytest.mark.parametrize("name", ["a.dat", "a.DAT.gz", "a.txt"])
def test_the_content_shows_the_format(read, name):
    assert_is_the_sample(read(DENSE, name))
    assert_is_the_sample(read(CLEAN, name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: the header is truncated"),
        ("2 2\n", "line 1: too many numbers"),
        (CLEAN.replace("\n0 2", "\nend\n0 2", 1), "'end' is not a finite number"),
        (CLEAN + "x 1 1 1 1\n", "'x' is not a finite number"),
        ("2\n2\n2 -2\n1.0", "line 4: the header is truncated.*objective"),
        ("2\n2\n2 -2\n1.0 4.0\n", "line 4: the file is truncated"),
        (CLEAN + "3 1 1 1 1", "line 13: the matrix index is 3"),
        (CLEAN + "1 3 1 1 1", "line 13: the block index is 3"),
        (CLEAN + "1 1 0 1 1", "line 13: the row index is 0"),
        (CLEAN + "1 1 1 1.5 1", "line 13: the column index must be a whole number"),
        (CLEAN + "1 2 1 2 1", "line 13: block 2 is diagonal"),
        (CLEAN + "1 1 1 2", "line 13: an entry is 5 numbers"),
        *(
            (CLEAN + f"1 1 1 2 {word}", "line 13: .* is not a finite number")
            for word in ("nan", "-inf", "1e999", "x", "1_0", "1.0.0")
        ),
        (CLEAN + "0 1 2 1 5", "line 13: two different values.*line 6"),
        (CLEAN.replace("1 1 0.5", "1 1 0,5"), "line 7: .*decimal comma"),
        (CLEAN.replace("1.0 4.0", "1,0 4,0"), "line 5: .*decimal comma"),
        (CLEAN.replace("1.0 4.0", "1,5\n4,5"), "line 6: .*decimal comma"),
        (CLEAN.replace("2 -2", "2 0"), "line 4: a block size is zero"),
        (CLEAN.replace("2 -2", "2000000 -2"), "line 4: .*limit of 100,000,000"),
        (CLEAN.replace("2 = mDIM", "99999999999"), "line 2: .*10,000,000"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "gzip"),
    ],
    ids=lambda _: "",
)
def test_faults_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(SDPAError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DENSE[:-12], "truncated"),
        (DENSE + "1", "more numbers"),
        (DENSE.replace("{-1, 0}", "{3, 0}"), "two different"),
    ],
)
def test_faults_in_dense_files(read, content, message):
    with pytest.raises(SDPAError, match=message):
        read(content, "problem.dat")


def test_memory_follows_the_file_and_not_its_header(read):
    bomb = gzip.compress(b" " * 2**20) * 300
    tracemalloc.start()
    try:
        assert read("1\n1\n9000\n1\n1 1 1 1 1\n").block_sizes == (9000,)
        with pytest.raises(SDPAError, match="256 MiB"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@seeded
@given(
    st.lists(st.sampled_from([-3, -1, 1, 2, 3]), min_size=1, max_size=4),
    st.integers(0, 999),
    st.booleans(),
)
def test_round_trip(read, sizes, seed, dense):
    rng, lines, blocks = np.random.default_rng(seed), [], []
    c, x = rng.standard_normal((2, 3))
    for size in sizes:
        upper = np.triu(rng.standard_normal((4, abs(size), abs(size))))
        upper *= np.eye(abs(size)) + (size > 0) * np.triu(rng.random(upper.shape) < 0.5, 1)
        blocks.append(upper + np.triu(upper, 1).mT)
    for matrix, (number, block) in ((m, b) for m in range(4) for b in enumerate(blocks)):
        if dense:
            values = block[matrix].ravel() if sizes[number] > 0 else np.diag(block[matrix])
            lines.append("{" + ", ".join(map(str, values)) + "}")
        else:
            for place in np.argwhere(np.triu(block[matrix])):
                i, j = rng.permutation(place)
                lines.append(f"{matrix} {number + 1} {i + 1} {j + 1} {block[matrix, i, j]}")
    header = ["3", str(len(sizes)), " ".join(map(str, sizes)), " ".join(map(str, c))]
    problem = read(
        "\n".join(header + (lines if dense else list(rng.permutation(lines)))),
        "p.dat" if dense else "p.dat-s",
    )
    np.testing.assert_array_equal(problem.c, c)
    for size, block, found in zip(sizes, blocks, problem.blocks(problem.g(x)), strict=True):
        expected = np.tensordot(np.append(-1, x), block, 1)
        np.testing.assert_allclose(found, expected if size > 0 else np.diag(expected), atol=1e-13)


@settings(seeded, max_examples=300)
@given(
    st.sampled_from([CLEAN, DENSE]), st.integers(0, 240), st.integers(0, 3), st.binary(max_size=3)
)
def test_a_mutated_file_is_read_or_refused_by_line(read, text, place, cut, inserted):
    content = text.encode()
    place %= len(content)
    try:
        problem = read(content[:place] + inserted + content[place + cut :], "p.dat")
    except SDPAError as error:
        assert "line " in str(error) or "gzip" in str(error)
    else:
        assert np.isfinite(problem.c).all() and all(problem.block_sizes)
