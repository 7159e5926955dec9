#!/bin/bash
# Makes the packages, the disk, the kernel and the initrd of the service tests' guests in DIRECTORY.
#
# The guest has this machine's Debian release, since the package is built for that.
set -euo pipefail

RELEASED=a28e905
root=$(realpath "$(dirname "$0")/..")
usage="usage: $0 BINARY DIRECTORY"
binary=$(realpath -e "${1:?$usage}")
mkdir -p "${2:?$usage}"
cd "$2"

# Unpacking a compressed package is slow under emulation.
export DPKG_DEB_COMPRESSOR_TYPE=none
rm -rf packages
mkdir packages
released=$("$root/scripts/released-deb.sh" "$RELEASED" "$RELEASED")
cp "$released" packages/
current=$("$root/scripts/deb.sh" "$binary" packages)
next=$(SOURCE_DATE_EPOCH=$((EPOCHSECONDS + 60)) "$root/scripts/deb.sh" "$binary" packages)
for package in "$released" "$current" "$next"; do
    dpkg-deb --field "$package" Version
done >versions

# The guest has no network to get them by. It has no more than these, so a missing one shows.
needs="$(dpkg-deb --field "$current" Depends), $(dpkg-deb --field "$current" Recommends)"
prepare=$root/tests/router/service/prepare
# shellcheck source=/dev/null
codename=$(. /etc/os-release && echo "$VERSION_CODENAME")
recipe="$codename $needs $(cksum <"$prepare")"
if [[ $(cat recipe 2>/dev/null) != "$recipe" ]]; then
    rm -f recipe
    mkdir -p image
    "$root/scripts/as-root.sh" rm -rf "$codename/server"
    "$root/scripts/debian.sh" "$codename" "$codename" server --lend "$PWD/image:/media/image" \
        --lend "$(dirname "$prepare"):/media/tests" /media/tests/prepare "$needs"
    echo "$recipe" >recipe
fi
