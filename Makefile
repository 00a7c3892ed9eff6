# Needs only Python 3.11 or later, pip and make. Everything is installed under .venv.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Most installed modules are never imported, so pip compiles none, and Python must keep the
# bytecode of those that are. The tests start dozens of processes, which would each compile again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test types pytest test-sb3 clean

demo: $(VENV)/has-plot
	$(BIN)/gtd-lpd evaluate MountainCar-v0 --policy reference --seed 0 --out demo.npz --plot demo.png
	@echo "Wrote demo.npz and demo.png"

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(MAKE) -j2 types pytest docs DOCS_EXTRA=test

# Any warning, broken link or missing anchor fails the build. Open site/index.html to read it.
DOCS_EXTRA ?= docs
docs: $(VENV)/has-$(DOCS_EXTRA)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The second run, on a warm cache, tests that a user's checker catches wrong calls.
types: $(VENV)/has-test
	$(BIN)/mypy
	$(BIN)/mypy tests/released/typed_calls.py

# With worksteal, neighbouring tests stay in one worker, which builds their fixtures once.
pytest: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# d3rlpy pins an older Gymnasium, so these tests get their own environment.
test-sb3:
	$(MAKE) VENV=.venv-sb3 .venv-sb3/has-test-sb3
	.venv-sb3/bin/pytest -q -k "sb3 or stable_baselines3 or d3rlpy or third_party"

# uv installs the test tools in a quarter of pip's time. It ignores pip's settings, such as a
# mirror or a choice of torch build, so pip takes over if it fails, and installs everything else.
WITH_PIP = $(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
WITH_UV = $(BIN)/python -m pip install --quiet uv && \
	$(BIN)/uv pip install --quiet --python $(BIN)/python --reinstall-package gtd-lpd --editable ".[$*]"

$(VENV)/has-%: pyproject.toml gtd_lpd/mspbe/solver/_kernels.c | $(BIN)/python
	$(if $(filter test,$*),$(WITH_UV) || )$(WITH_PIP)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

clean:
	rm -rf .venv .venv-sb3 build dist site *.egg-info demo.npz demo.png gtd_lpd/mspbe/solver/*.so
