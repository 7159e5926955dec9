#!/bin/bash
# Holds today's crates to each release: its program and its tests of `aqm` must still compile
# against them, and its files must still open. Usage: released.sh TARGET_DIRECTORY
set -euo pipefail
cd "$(dirname "$0")/.."

RELEASES=(d732b6b a28e905)
root=$PWD
target=$(realpath -m "$1")

for release in "${RELEASES[@]}"; do
    if ! git cat-file -e "$release^{commit}" 2>/dev/null && ! git fetch --quiet --unshallow; then
        echo "error: the release $release is not here. Run this in a clone with its history." >&2
        exit 1
    fi
    old=$target/released/$release
    rm -rf "$old"
    mkdir -p "$old/tests"
    git archive "$release" src configs | tar -x -C "$old"
    git archive "$release:aqm/tests" | tar -x -C "$old/tests"
    cp Cargo.lock "$old"

    # The released manifest, with today's crates for its own, and what the tests of `aqm` use.
    git show "$release:Cargo.toml" | sed \
        -e '/^\(default-\)\?members = /d' \
        -e "s|{ path = \"|&$root/|" \
        -e '/^\[dev-dependencies\]/a allocation-counter.workspace = true\nproptest.workspace = true\ntoml.workspace = true' \
        >"$old/Cargo.toml"
    scripts/cargo.sh check --manifest-path "$old/Cargo.toml" --target-dir "$target" --bins --tests

    scripts/cargo.sh test --workspace --test files \
        --config "env.CONFIGS='$old/configs'"
done
