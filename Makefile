PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo console test compiled lint bench kafka-tools

demo: .venv/.installed
	@$(BIN)/faultwave demo

console: .venv/.installed
	@$(BIN)/faultwave demo --serve

test: .venv/.installed-for-tests
	@$(MAKE) --no-print-directory --jobs 2 compiled lint kafka-tools
	@scripts/install-chromium $(BIN)/playwright
	@scripts/install-deploy-tools $(BIN)
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

compiled: .venv/.installed
	$(BIN)/python -m streams.kafka.stages.warm_up

lint: .venv/.installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-for-tests kafka-tools
	$(BIN)/python -m benchmarks

kafka-tools:
	@scripts/install-kafka-tools

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "faultwave needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing faultwave into .venv" >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-for-tests: pyproject.toml | $(BIN)/pip
	@echo "Installing faultwave and its test tools into .venv" >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@ .venv/.installed
