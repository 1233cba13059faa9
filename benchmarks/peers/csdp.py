"""The CSDP program, timed with its start-up and its reading of the file."""

import re
import subprocess


def objective(path):
    output = subprocess.run(["csdp", str(path)], capture_output=True, text=True).stdout
    found = re.search(r"Dual objective value: (\S+)", output)
    return float(found[1]) if found else float("nan")
