"""The README and the manual, as a newcomer meets them."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxsdp

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(code, folder, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.default_flags
def test_the_readme_runs_from_a_built_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxsdp", source / "jaxsdp")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next((source / "dist").iterdir())) as wheel:
        wheel.extractall(site)
    assert (site / "jaxsdp" / "py.typed").exists()
    code = "\n".join([*code_blocks("README.md"), "print(jaxsdp.__file__)"])
    output = run(code, tmp_path, PYTHONPATH=str(site))
    assert output.startswith("success") and str(site) in output


def test_the_tutorial_runs(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    assert "strict local minimum" in run("\n".join(code_blocks("docs/tutorial.md")), tmp_path)


@pytest.mark.parametrize("page", ["complex", "cvxpy", "functions"])
def test_the_first_example_of_a_page_runs(page, tmp_path):
    assert run(code_blocks(f"docs/{page}.md")[0], tmp_path).startswith("success")


def test_importing_changes_no_configuration(tmp_path):
    code = "import jax; before = dict(jax.config.values)\nfrom jaxsdp import *\n"
    assert (
        run(code + "print(all(jax.config.values[k] == v for k, v in before.items()))", tmp_path)
        == "True\n"
    )


def test_a_first_use_under_jit_is_traced_once(tmp_path):
    code = """
import jax, jaxsdp
project = jax.jit(lambda A: print("traced") or jaxsdp.project_psd(A))
project(jax.numpy.eye(2)), project(jax.numpy.eye(2))
"""
    assert run(code, tmp_path) == "traced\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = {*re.findall(r"::: jaxsdp\.(\w+)", reference), "__version__"}
    assert names == {*jaxsdp.__all__, "cvxpy"}


def test_the_recipe_for_a_refused_gradient():
    (block,) = (own for own in code_blocks("docs/batches.md") if "drop_refused" in own)
    exec(block, names := {"jax": jax, "jnp": jnp})

    def loss(weight):
        return names["drop_refused"](weight * jnp.ones(2)) @ jnp.array([3, jnp.nan])

    assert jax.grad(loss)(1.0) == 3
