import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SAMPLE = Path(__file__).parents[1] / "examples" / "small.dat-s"
COMMAND = [sys.executable, "-m", "jaxsdp"]


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return os.environ | {"XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache"))}


def run(environment, *arguments):
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, env=environment
    )
    assert "Traceback" not in result.stderr
    return result


def test_solves_saves_plots_and_diagnoses(environment, tmp_path):
    output, plot = tmp_path / "solution.npz", tmp_path / "plot.png"
    result = run(
        environment, "solve", SAMPLE, "--json", "--output", output, "--plot", plot, "--diagnose"
    )
    summary = json.loads(result.stdout)
    assert result.returncode == 0 and summary["status"] == "success" and summary["residual"] <= 1e-8
    assert summary["objective"] == pytest.approx(4) and summary["diagnosis"]["sosc"]["holds"]
    with np.load(output) as saved:
        np.testing.assert_allclose(saved["x"], [2, 0.5], atol=1e-6)
        np.testing.assert_allclose(saved["dual_1"], [[1, -2], [-2, 4]], atol=1e-6)
    assert plot.read_bytes().startswith(b"\x89PNG") and set(tmp_path.iterdir()) == {output, plot}
    cache = Path(environment["XDG_CACHE_HOME"]) / "jaxsdp"
    assert any(cache.glob("*-cache")) and (os.name != "posix" or cache.stat().st_mode & 0o077 == 0)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_cache_that_others_could_write_is_closed_and_emptied(tmp_path):
    cache = tmp_path / "jaxsdp"
    cache.mkdir()
    cache.chmod(0o777)
    (cache / "planted-cache").touch()
    run(os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, "solve", tmp_path / "missing.dat-s")
    assert cache.stat().st_mode & 0o777 == 0o700 and not any(cache.iterdir())


def test_a_second_run_compiles_nothing_and_a_damaged_cache_is_rebuilt(environment, tmp_path):
    def on_terminal(path):
        leader, follower = os.openpty()
        command = [*COMMAND, "solve", str(path), "--json"]
        result = subprocess.run(command, stdout=subprocess.PIPE, stderr=follower, env=environment)
        shown = os.read(leader, 2**16).decode()
        os.close(leader), os.close(follower)
        assert "interior point" in shown and "done" in shown
        return json.loads(result.stdout)["objective"], shown

    assert on_terminal(SAMPLE)[0] == pytest.approx(4)
    other = tmp_path / "other.dat-s"
    other.write_text(SAMPLE.read_text().replace("1.0 4.0", "1.0 9.0") + "*INTEGER\n*1\n")
    objective, shown = on_terminal(other)
    assert objective == pytest.approx(6) and "compiling" not in shown
    assert "jaxsdp: warning:" in shown and "relaxation" in shown
    stored = Path(environment["XDG_CACHE_HOME"], "jaxsdp").glob("jaxsdp-*")
    for path in sorted(stored, key=lambda path: path.stat().st_mtime)[-3:]:
        path.write_bytes(contents := path.read_bytes()[:-9] + bytes(9))
    assert on_terminal(SAMPLE)[0] == pytest.approx(4) and path.read_bytes() != contents


def test_any_other_status_exits_with_one(environment):
    result = run(environment, "solve", SAMPLE, "--solver", "InteriorPoint", "--max-steps", 1)
    assert result.returncode == 1 and result.stdout.startswith("max_steps in 1 step")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.dat-s"], "No such file"),
        ([__file__], "line 1"),
        ([SAMPLE, "--tol", "1e-30"], "out of reach"),
        ([SAMPLE, "--solver", "simplex"], "invalid choice"),
        ([SAMPLE, "--output", "missing/x.npz"], "not a directory"),
        ([SAMPLE, "--output", SAMPLE], "different files"),
    ],
)
def test_bad_input_exits_with_two(environment, arguments, message):
    result = run(environment, "solve", *arguments)
    assert result.returncode == 2 and message in result.stderr and not result.stdout


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_no_jax(environment, flag):
    result = run(environment | {"PYTHONPROFILEIMPORTTIME": "1"}, flag)
    assert result.returncode == 0 and "jaxsdp" in result.stdout and "jax._src" not in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_ctrl_c_on_a_terminal(tmp_path):
    screen, terminal = os.openpty()
    process = subprocess.Popen(
        [*COMMAND, "solve", SAMPLE],
        stderr=terminal,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    shown = b""
    while b"compiling" not in shown:
        shown += os.read(screen, 1000)
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=60) == 130
    shown += os.read(screen, 1000)
    os.close(screen), os.close(terminal)
    assert b"interrupted" in shown and b"Traceback" not in shown
