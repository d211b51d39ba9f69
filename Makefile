# Each target makes .venv first, if it is missing or out of date. See docs/install.md.
DEMO := output/demo
RUN := PATH="$(CURDIR)/.venv/bin:$$PATH"

.PHONY: help setup demo test lint

help:
	@echo "make demo    choose 31 sensors for the example city, and draw them"
	@echo "make test    run the tests on 1 rank and on 3; ARGS='tests/fem -x' goes to pytest"
	@echo "make lint    check style, types and import layers"
	@echo "make setup   only install, into .venv"

setup:
	@bash scripts/setup.sh

demo: setup
	@if [ -e $(DEMO)/study.toml ]; then \
	    echo "Using $(DEMO)/study.toml as it stands; delete it to get the example again."; \
	else \
	    .venv/bin/oedfenics init $(DEMO) --quiet; \
	fi
	.venv/bin/oedfenics design $(DEMO)/study.toml --out $(DEMO)/results
	@echo "The picture is $(DEMO)/results/layout.png; the report is $(DEMO)/results/report.html."

test: setup
	@$(RUN) bash scripts/test.sh $(ARGS)

lint: setup
	@$(RUN) bash scripts/lint.sh
