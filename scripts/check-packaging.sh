#!/usr/bin/env bash
# Check that the last commit installs and runs from a wheel, from a wheel built out of the sdist,
# and from git, each in a new environment outside the checkout. Run `make setup` first.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

fail() { echo "check-packaging: $*" >&2; exit 1; }
new_environment() { "${PYTHON:-$checkout/.venv/bin/python}" -m venv "$1"; }

# check NAME REQUIREMENT
check() (
    printf '\n== %s\n' "$2"
    mkdir "$1" && cd "$1"
    new_environment venv
    venv/bin/pip install --quiet --no-compile "$2"
    export PATH=$PWD/venv/bin:$PATH XDG_CACHE_HOME=$PWD/cache

    # Every source and data file is there, whether or not the runs below need it.
    diff -r -x __pycache__ "$scratch/source/src/oedfenics" venv/lib/python*/site-packages/oedfenics

    PYTHONPROFILEIMPORTTIME=1 oedfenics --help >/dev/null 2>imports
    grep -q oedfenics.study.cli imports || fail "the imports of --help were not recorded"
    ! grep -E 'dolfinx|petsc4py|mpi4py' imports || fail "--help loads the stack"
    oedfenics --version | tee versions
    grep -q '^dolfinx 0\.11' versions || fail "--version does not name DOLFINx 0.11"

    oedfenics init city --quiet
    timeout 900 oedfenics design city/study.toml --out results --quiet
    for file in result.json sensors.csv layout.png report.html; do
        [ -s "results/$file" ] || fail "design wrote no $file"
    done
    # Without its kernel the package falls back on PETSc, and the runs above still succeed.
    find cache/oedfenics -name '*.so' | grep . || fail "the block kernel was not compiled"
    rm -rf venv
)

git clone --quiet "$checkout" source
new_environment builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir direct --wheel source --quiet >/dev/null
# With neither --sdist nor --wheel, the wheel is built from the sdist.
builder/bin/python -m build --outdir indirect source --quiet >/dev/null

check wheel "$(echo "$scratch"/direct/*.whl)[wheels]"
check sdist "$(echo "$scratch"/indirect/*.whl)[wheels]"
# The pip that comes with early Python 3.12 refuses a URL without a host.
check git "oedfenics[wheels] @ git+file://localhost$checkout"
printf '\n== All three install and run\n'
