#!/usr/bin/env bash
# Install this copy of oedfenics, for all users, on top of an image's DOLFINx. Run as root.
set -euo pipefail
cd "$(dirname "$0")/.."

# Without this check, set-up would fall back on the wheels and hide a broken base image.
python3 scripts/check_stack.py
PIP_NO_CACHE_DIR=1 bash scripts/setup.sh
.venv/bin/python -m compileall -q src
chmod -R a+rX .
rm -rf /var/lib/apt/lists/*
# The default place for a user's files, whoever that is.
install -d -m 1777 /data
