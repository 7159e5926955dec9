#!/bin/bash
# Runs a command as root: directly if we are root, else through sudo.
set -euo pipefail

if ((EUID == 0)); then
    exec "$@"
elif command -v sudo >/dev/null; then
    exec sudo -- "$@"
fi
echo "error: $1 needs root, and sudo is not installed. Run this again as root." >&2
exit 1
