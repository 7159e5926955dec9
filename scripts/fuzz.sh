#!/bin/bash
# Runs the tests named fuzz_* with a fresh seed each round, for some seconds or until one fails.
# Usage: fuzz.sh SECONDS [FIRST_SEED]
set -euo pipefail
cd "$(dirname "$0")/.."

duration=$1
seed=${2:-$(date +%s)}
log=$(mktemp)
trap 'rm -f "$log"' EXIT

scripts/cargo.sh test --workspace --tests --no-run
SECONDS=0
while :; do
    # The seed goes on the command line, since sudo clears the environment. A hang runs into the timeout.
    runner="['$PWD/scripts/as-root.sh', 'timeout', '600', 'env', 'PROPTEST_CASES=20000', 'PROPTEST_RNG_SEED=$seed']"
    if ! scripts/cargo.sh test --workspace --tests --config "target.'cfg(unix)'.runner = $runner" fuzz_ >"$log" 2>&1; then
        cat "$log"
        echo "error: seed $seed failed. To repeat it: make fuzz DURATION=0 SEED=$seed" >&2
        exit 1
    fi
    echo "seed $seed: $(grep -c 'fuzz_.* ok$' "$log") properties hold"
    seed=$((seed + 1))
    ((SECONDS < duration)) || break
done
