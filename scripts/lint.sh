#!/usr/bin/env bash
# Run every static check with the tools on PATH, and fail if any of them does.
set -uo pipefail
cd "$(dirname "$0")/.." || exit

failed=()
check() {
    echo "== $*"
    "$@" || failed+=("$1")
}

check ruff check .
check ruff format --check .
check mypy
PYTHONPATH=src check lint-imports --no-logo
check shellcheck .ci/run scripts/*.sh docker/*.sh docker/*.sbatch

[ ${#failed[@]} = 0 ] || { echo "Failed: ${failed[*]}" >&2; exit 1; }
