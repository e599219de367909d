# Each target does its own set-up: a virtual environment in .venv, and the system libraries that Qt needs.
VENV ?= .venv
BIN := $(VENV)/bin
DEMO_OUT ?= demo-results
# On Linux the GUI tests open their real window on a virtual screen.
SCREEN := $(if $(filter Linux,$(shell uname -s)),xvfb-run -a -s '-screen 0 1600x1000x24')
# Modules are compiled when first imported, since compiling all of them slows the install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test

demo: $(VENV)/installed-all
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh scripts/system-libraries.sh; fi
	$(BIN)/svcm demo --out $(DEMO_OUT)

test: $(VENV)/installed-dev
	@sh scripts/system-libraries.sh xvfb xauth
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/npe2 validate napari.yaml --imports
	$(SCREEN) $(BIN)/pytest -q --numprocesses 2 --dist worksteal

$(VENV)/installed-%: pyproject.toml napari.yaml
	@sh scripts/environment.sh $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
