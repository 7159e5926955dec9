#!/bin/bash
# Builds the Debian package of an earlier commit in DIRECTORY, with that commit's own scripts, and
# prints its path. The binary has the dev profile, which compiles soonest.
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
commit=${1:?usage: $0 COMMIT DIRECTORY}
directory=$(realpath --canonicalize-missing "${2:?usage: $0 COMMIT DIRECTORY}")

if ! compgen -G "$directory/fairway_*.deb" >/dev/null; then
    cd "$root"
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null && ! git fetch --quiet --unshallow; then
        echo "error: the commit $commit is not here. Run this in a clone with its history." >&2
        exit 1
    fi
    mkdir -p "$directory/source"
    git archive "$commit" | tar --extract --touch --directory "$directory/source"
    cd "$directory/source"
    scripts/cargo.sh build --locked --workspace --bin fairway --target-dir target
    DPKG_DEB_COMPRESSOR_TYPE=none scripts/deb.sh target/debug/fairway "$directory" >/dev/null
    rm -rf "$directory/source"
fi
echo "$directory"/fairway_*.deb
