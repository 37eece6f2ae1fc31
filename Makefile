PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test docs

demo: $(VENV)/.mnist
	$(VENV)/bin/python examples/mnist_fedavg.py $(ARGS)

# The allocator is compiled once for all workers. A third one runs while another waits for Ray.
test: $(VENV)/.dev
	$(VENV)/bin/fl-mmimo allocate examples/clients.csv --design sb > /dev/null
	$(VENV)/bin/python -m pytest -n 3 --dist worksteal $(ARGS)

docs: $(VENV)/.docs
	$(VENV)/bin/python -m sphinx --fail-on-warning --quiet --fresh-env --doctree-dir build/doctrees --conf-dir docs . build/site

$(VENV)/bin/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("fl-mmimo needs Python 3.11 or newer. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.mnist $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet -e '.[$*]'
	touch $@
