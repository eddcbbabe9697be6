# `make run` and `make test` set up all they need in .venv. The README has the commands for Windows.

PYTHON ?= $(shell command -v python3.11 || command -v python3.12 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# The tests start hundreds of processes, and each would compile the source again if bytecode were not kept.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/python -m pytest -q --dist worksteal

.PHONY: run test test-long test-lowest test-newest lint qt-libraries

run: $(VENV)/installed qt-libraries
	@if ! $(BIN)/python -c 'import PyQt5' 2>/dev/null; then \
		$(BIN)/labtuner gui; \
		exec $(BIN)/labtuner run cstr; \
	elif [ -n "$$DISPLAY$$WAYLAND_DISPLAY$$QT_QPA_PLATFORM" ] || [ "$$(uname)" != Linux ]; then \
		exec $(BIN)/labtuner; \
	else \
		echo "There is no display, so the same study runs in this terminal."; \
		exec $(BIN)/labtuner run cstr; \
	fi

test: $(VENV)/installed-dev qt-libraries
	$(PYTEST) -n 4 -m "not long"

# `make test` tries every fault on Modbus, and only some on the other two links.
test-long: $(VENV)/installed-dev qt-libraries
	$(PYTEST) -n 3 -m long
	for link in s7 logix; do \
		$(PYTEST) -n 2 --link $$link -k "not handshake" tests/drivers/test_campaign_faults.py \
			tests/labtuner/campaign/test_restoring.py tests/labtuner/campaign/test_void_experiments.py || exit 1; \
	done

# The tests again, on a wheel in an environment of its own: with the lowest versions that pyproject.toml
# allows of the libraries that it names, or with the newest. They run from there, where no source lies.
ENDS ?= build/ends
EXTRAS := dask dompc logix opcua pymeasure s7 tclab
TESTS ?= $(CURDIR)/tests -m "not long or main_job"
test-lowest test-newest: test-%:
	rm -rf $(ENDS)/$* build/lib labtuner.egg-info
	$(PYTHON) -m venv $(ENDS)/$*
	$(ENDS)/$*/bin/pip wheel --quiet --no-deps --wheel-dir $(ENDS)/$* .
	[ $* = newest ] || { $(ENDS)/$*/bin/pip install --quiet uv && $(ENDS)/$*/bin/uv pip install --quiet \
		--python $(ENDS)/$* --resolution lowest-direct $(EXTRAS:%=--extra %) --requirements pyproject.toml; }
	cd $(ENDS)/$* && bin/pip install --quiet "$$(echo *.whl)[dev]"
	cd $(ENDS)/$* && env -u PYTHONDONTWRITEBYTECODE bin/pytest -q -n 3 $(TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict labtuner gui drivers sim config

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))' || \
		{ echo "labtuner needs Python 3.11 or 3.12. Name it: make PYTHON=/path/to/python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing labtuner and its libraries. The first time, this takes a few minutes."
	@# Run from this folder, Python would prefer the entry points that an earlier build left here.
	@rm -rf labtuner.egg-info
	$(INSTALL) .
	@touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) ".[dev]"
	@touch $@

qt-libraries: $(VENV)/installed
	@missing="$$($(BIN)/python -m labtuner.gui.qt_libraries)"; \
	[ -n "$$missing" ] || exit 0; \
	[ "$$(id -u)" = 0 ] && as_root="" || as_root="sudo -n"; \
	if command -v apt-get >/dev/null && $$as_root true 2>/dev/null; then \
		echo "Installing the system libraries that Qt needs:" $$missing; \
		$$as_root apt-get update -qq; \
		$$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $$missing >/dev/null && exit 0; \
	fi; \
	echo "The window needs system libraries that are missing. Install them with:"; \
	echo "    sudo apt-get install" $$missing
