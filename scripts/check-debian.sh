#!/usr/bin/env bash
# Install, run and test this checkout on a second stack: Debian unstable's DOLFINx with Open MPI.
#
#   sudo scripts/check-debian.sh FOLDER [MIRROR]
#
# FOLDER gets the Debian system (about 3 GB), and is reused. MIRROR defaults to that of this
# machine's apt. The steps are those of the container images. The demo runs as root, and then with
# the tests as an unknown user with a read-only home. ARGS goes to pytest.
set -euo pipefail
root=$(realpath -m "${1:?usage: check-debian.sh FOLDER [MIRROR]}")
checkout=$(realpath "$(dirname "$0")/..")

fail() { echo "check-debian: $*" >&2; exit 1; }
step() { printf '\n== %s\n' "$*"; }

[ "$(id -u)" = 0 ] || fail "debootstrap and chroot need root"
command -v debootstrap >/dev/null || fail "debootstrap is missing: apt-get install debootstrap"
[[ $root/ != "$checkout"/* ]] || fail "choose a folder outside the checkout"

# inside USER [NAME=VALUE ...] COMMAND. The mounts and processes end with the command.
inside() {
    local passed=() name
    for name in {http,https,no}_proxy PIP_INDEX_URL TEST_TIMEOUT; do
        [ -z "${!name:-}" ] || passed+=("$name=${!name}")
    done
    # shellcheck disable=SC2016
    unshare --mount --pid --fork --kill-child sh -ec '
        root=$1 user=$2; shift 2
        mount -t proc proc "$root/proc"
        mount --rbind /sys "$root/sys"
        mount --rbind /dev "$root/dev"
        chroot --userspec="$user" "$root" "$@"
        exit' sh "$root" "$1" \
        env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
        PIP_CERT=/etc/ssl/host.crt "${passed[@]}" "${@:2}"
}

built=$root/etc/oedfenics-check
if [ ! -e "$built" ]; then
    [ -z "$(ls -A "$root" 2>/dev/null)" ] || fail "$root holds something else, or is half made"
    # shellcheck disable=SC2016
    mirror=${2:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
    [ -n "$mirror" ] || fail "apt knows no Debian mirror here; give one as the second argument"
    step "Making Debian unstable in $root"
    debootstrap --variant=minbase --include=ca-certificates unstable "$root" "$mirror" >/dev/null
    touch "$built"
fi

# Reach the package sources in the same way as this machine does.
cp -L /etc/hosts /etc/resolv.conf "$root/etc/"
cp -L "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$root/etc/ssl/host.crt"
apt-config dump Acquire::{http::Proxy,https::Proxy,Check-Valid-Until,Check-Date} \
    >"$root/etc/apt/apt.conf.d/90host"

if [ ! -s "$built" ]; then
    step "Installing DOLFINx"
    inside 0:0 apt-get update -qq
    inside 0:0 apt-get install -qq --no-install-recommends \
        python3-dolfinx python3-dolfinx-real python3-slepc4py-real openmpi-bin \
        libopenblas0-pthread make >/dev/null
    echo installed >"$built"
fi

step "Installing oedfenics"
rm -rf "${root:?}"/{opt/oedfenics,opt/shared,data,tmp/oedfenics-home-*}
mkdir -p "$root/opt/oedfenics" "$root/opt/shared"
sed -n 's/^!//p' "$checkout/.dockerignore" \
    | tar -c -C "$checkout" --exclude __pycache__ --files-from - \
    | tar -x --no-same-owner -C "$root/opt/oedfenics"
if [ -d "$checkout/../shared/reference" ]; then
    cp -r "$checkout/../shared/reference" "$root/opt/shared/"
    chmod -R a+rX "$root/opt/shared"
fi
inside 0:0 bash /opt/oedfenics/docker/install.sh

step "make demo, as root"
inside 0:0 make --no-print-directory -C /opt/oedfenics demo

as_stranger() {
    inside 54321:54321 env -C /data HOME=/ PATH=/opt/oedfenics/.venv/bin:/usr/bin \
        /opt/oedfenics/docker/entrypoint.sh "$@"
}
step "The demo on 2 ranks, as an unknown user with a read-only home"
as_stranger oedfenics --version
as_stranger oedfenics init city
as_stranger timeout 600 mpirun --oversubscribe -n 2 oedfenics design city/study.toml --out results
as_stranger python - <<'END'
import json
from pathlib import Path

folders = ("/opt/oedfenics/output/demo/results", "results")
one, two = (json.loads(Path(folder, "result.json").read_text()) for folder in folders)
if two["ranks"] != 2 or one["selected"] != two["selected"]:
    raise SystemExit("1 and 2 ranks chose different sensors")
END

step "The tests, as that user"
read -ra arguments <<<"${ARGS:-}"
as_stranger bash /opt/oedfenics/scripts/test.sh "${arguments[@]}"
step "All passed on Debian unstable"
