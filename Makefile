PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder with compleib.json and sdplib/, for the benchmarks that need them.
DATA ?=
# The test files to run; all of them by default.
TESTS ?=

.PHONY: demo test lint docs bench clean

demo: $(VENV)/.examples
	$(BIN)/python examples/output_feedback.py

test: $(VENV)/.test
	$(BIN)/python -c "import sys, jax; print('Python', sys.version.split()[0], 'JAX', jax.__version__)"
	$(BIN)/python -m pytest -n 2 --dist worksteal $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python jaxsdp

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/convex.py
	$(BIN)/python benchmarks/linear.py $(if $(DATA),--data $(DATA))
	$(BIN)/python benchmarks/real_size.py
	$(BIN)/python benchmarks/cvxpy_layer.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/hermitian.py
	$(BIN)/python benchmarks/first_call.py $(if $(DATA),--sdpa $(DATA)/sdplib/truss1.dat-s)

clean:
	rm -rf $(VENV) build results *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
