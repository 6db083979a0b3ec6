PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs

# Train on the built-in data, predict, and print the result.
run: $(VENV)/.ready
	$(BIN)/cirlight fit --trainer.default_root_dir runs --output runs/model.ckpt
	$(BIN)/cirlight predict --ckpt_path runs/model.ckpt --data.rows 8 --keep '[x,y]' --output runs/intervals.csv
	@cat runs/intervals.csv

test: $(VENV)/.ready
	$(BIN)/python -m compileall -q cirlight
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.ready
	$(BIN)/mkdocs build --strict

$(VENV)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@
