#!/bin/bash
# Makes the kernel, the initrd and the QEMU of the vfio tests' guests in DIRECTORY. Installs nothing.
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
debian13=$(realpath --canonicalize-missing "${2:?usage: $0 DIRECTORY DEBIAN13_DIRECTORY}")
mkdir -p "$1"
cd "$1"

# Debian 12's QEMU has no igb, so Debian 13's is run from where it lies, with its own libraries.
added=$debian13/qemu/changes/usr libraries=lib/x86_64-linux-gnu
if [[ ! -x $added/bin/qemu-system-x86_64 ]]; then
    "$root/scripts/debian.sh" trixie "$debian13" qemu env DEBIAN_FRONTEND=noninteractive \
        sh -c 'apt-get -q update && apt-get -q -y install --no-install-recommends qemu-system-x86'
fi
loader=$added/$libraries/ld-linux-x86-64.so.2
[[ -e $loader ]] || loader=$debian13/base/usr/$libraries/ld-linux-x86-64.so.2
cat >qemu <<EOF
#!/bin/sh
exec "$loader" --library-path "$added/$libraries:$debian13/base/usr/$libraries" \\
    "$added/bin/qemu-system-x86_64" -L "$added/share/qemu" -L "$added/share/seabios" "\$@"
EOF
chmod +x qemu

"$root/scripts/guest.sh" .
