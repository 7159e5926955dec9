#!/bin/bash
# Makes the kernels, the initrds and the QEMU of the vfio tests' guests in DIRECTORY. Installs nothing.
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

# igb has zero copy from Linux 6.14. Newer kernels come in several packages, which apt knows.
if [[ ! -d newest/kernel ]]; then
    mkdir -p newest/packages
    # shellcheck disable=SC2016 # The inner shell expands these.
    "$root/scripts/debian.sh" trixie "$debian13" backports --lend "$PWD/newest/packages:/srv" sh -ec '
        sed -n "1s/ trixie / trixie-backports /p" /etc/apt/sources.list >/etc/apt/sources.list.d/backports.list
        apt-get -q update
        cd /srv
        apt-get -q download $(apt-get -s -t trixie-backports install --no-install-recommends linux-image-amd64 |
            sed -En "s/^Inst (linux-(image|binary|modules)-[0-9][^ ]*).*/\1/p")'
    for package in newest/packages/*.deb; do
        dpkg-deb --extract "$package" newest/unpacking
    done
    rm -rf newest/packages
    mv newest/unpacking newest/kernel
fi
"$root/scripts/guest.sh" newest
