#!/bin/sh
# Run a command as any user. Compiled forms, the block kernel, matplotlib and MPI all write under
# the home folder, so one that is missing or read-only is replaced by a private temporary one.
set -eu

if [ ! -w "${HOME:-}" ]; then
    HOME=${TMPDIR:-/tmp}/oedfenics-home-$(id -u)
    mkdir -m 700 "$HOME" 2>/dev/null || true
    # Code is loaded from there, so a folder that another user has laid out will not do.
    if [ -L "$HOME" ] || [ "$(stat -c %u:%a "$HOME" 2>/dev/null)" != "$(id -u):700" ]; then
        HOME=$(mktemp -d)
    fi
    export HOME
fi
if [ -n "${XDG_CACHE_HOME:-}" ]; then
    mkdir -p "$XDG_CACHE_HOME" 2>/dev/null || true
    [ -w "$XDG_CACHE_HOME" ] || unset XDG_CACHE_HOME
fi
exec "$@"
