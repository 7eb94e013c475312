PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

# The tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs bench clean

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	$(BIN)/python -m compileall -q securefair
	touch $@

demo: $(READY)
	$(BIN)/securefair demo

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning fails the build: a broken link, a missing heading, or a page that no contents list.
docs: $(READY)
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir site/.cache . site

bench: $(READY)
	$(BIN)/python benchmarks/encrypted.py $(if $(DATA),--data "$(DATA)") $(if $(ONLY),--only $(ONLY))

clean:
	rm -rf .venv securefair-demo dist site
