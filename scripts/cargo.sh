#!/bin/bash
# Runs cargo, also when it is not on the PATH, as under sudo or just after installing Rust.
set -euo pipefail

# Under sudo, build as the user who owns the toolchain, so that target/ stays theirs too.
if ((EUID == 0)) && [[ ${SUDO_USER:-root} != root ]]; then
    bin=$(getent passwd "$SUDO_USER" | cut -d: -f6)/.cargo/bin
    if [[ -x $bin/cargo ]]; then
        exec sudo -H -u "$SUDO_USER" -- env PATH="$bin:$PATH" "${RUST_TOOL:-cargo}" "$@"
    fi
fi

PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
if ! command -v "${RUST_TOOL:-cargo}" >/dev/null; then
    echo "error: ${RUST_TOOL:-cargo} was not found. Install Rust with rustup, then run this again." >&2
    exit 1
fi
exec "${RUST_TOOL:-cargo}" "$@"
