"""The CSDP program, timed with its start-up and its reading of the file."""

import re
import shutil
import subprocess

import numpy as np

PACKAGES = "Debian: coinor-csdp and libopenblas0-pthread"


def has_openblas():
    if not shutil.which("ldd"):
        return False
    libraries = subprocess.run(["ldd", shutil.which("csdp")], capture_output=True, text=True)
    return "openblas" in libraries.stdout


def write(path, objective, size, entries):
    """An SDPA file with one block. An entry is (matrix, row, column, value), counted from zero."""
    lines = [len(objective), 1, size, " ".join(map(str, np.asarray(objective, float)))]
    lines += [f"{k} 1 {i + 1} {j + 1} {value}" for k, i, j, value in entries if i <= j and value]
    path.write_text("".join(f"{line}\n" for line in lines))


def objective(path):
    output = subprocess.run(["csdp", str(path)], capture_output=True, text=True).stdout
    found = re.search(r"Dual objective value: (\S+)", output)
    return float(found[1]) if found else float("nan")
