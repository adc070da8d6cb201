PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
# The torch to install where there is none and no GPU: one with a CPU build on offer.
CPU_TORCH ?= torch==2.13.0

.PHONY: demo test lint benchmark clean

demo: $(VENV)/.sklearn
	$(RUN) examples/demo.py

test: $(VENV)/.test
	$(RUN) -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)

lint: $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

benchmark: $(VENV)/.test
	$(RUN) -m pytest benchmarks $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.torch:
	$(PYTHON) .ci/environment.py $(VENV) '$(CPU_TORCH)'
	touch $@

$(VENV)/.sklearn $(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml $(VENV)/.torch
	$(RUN) -m pip install --quiet --editable '.[$*]'
	touch $@
