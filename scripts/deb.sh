#!/bin/bash
# Packs a built fairway into a Debian package, and prints the package's path.
set -euo pipefail
umask 022

if (($# != 2)); then
    echo "usage: $0 BINARY OUTPUT_DIRECTORY" >&2
    exit 2
fi
mkdir -p "$2"
binary=$(realpath -e "$1") output=$(realpath "$2") source=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/fairway share=$work/debian/fairway/usr/share

install -D -s "$binary" "$root/usr/bin/fairway"
install -D -m 644 -t "$root/lib/systemd/system" "$source"/packaging/*.service
install -D -m 644 -t "$share/fairway" "$source/packaging/grafana.json"
install -D -m 644 -t "$share/doc/fairway" "$source"/docs/*.md
cp -r --no-preserve=mode "$source/docs/images" "$share/doc/fairway"
install -D -m 644 "$source/LICENSE" "$share/doc/fairway/copyright"
install -D -m 644 "$source/configs/vfio-pci.toml" "$root/etc/fairway/router.toml.example"
install -D -t "$root/DEBIAN" "$source"/packaging/debian/{postinst,prerm,postrm}
install -m 644 "$source/packaging/debian/functions" "$share/fairway/package-functions"
echo /etc/fairway/router.toml.example >"$root/DEBIAN/conffiles"
cp -r --no-preserve=mode "$source/configs" "$share/fairway"

mkdir -p "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
"$binary" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
"$binary" completions bash >"$share/bash-completion/completions/fairway"
"$binary" completions zsh >"$share/zsh/vendor-completions/_fairway"
"$binary" completions fish >"$share/fish/vendor_completions.d/fairway.fish"

# dpkg-shlibdeps insists on a source package around it.
cd "$work"
printf 'Source: fairway\n\nPackage: fairway\nArchitecture: any\n' >debian/control
libraries=$(dpkg-shlibdeps -O --warnings=0 "$root/usr/bin/fairway")
libraries=${libraries#shlibs:Depends=}
if ! [[ $libraries =~ librte-eal([0-9]+) ]]; then
    echo "error: $1 does not use a packaged DPDK. Build it against libdpdk-dev." >&2
    exit 1
fi
# DPDK loads its drivers at run time, so no tool can see that they are needed.
drivers=$(printf "librte-%s${BASH_REMATCH[1]}, " mempool-{ring,stack} bus-pci bus-vdev net-{af-packet,af-xdp,null,pcap,ring})

# The time of the last commit makes each later package an upgrade. Edited sources count as of now.
epoch=${SOURCE_DATE_EPOCH:-}
if [[ -z $epoch ]] && git -C "$source" diff --quiet HEAD 2>/dev/null; then
    epoch=$(git -C "$source" log -1 --format=%ct)
fi
version=$("$binary" --version) architecture=$(dpkg --print-architecture)
version=${version#fairway }+$(date --utc --date "@${epoch:-$EPOCHSECONDS}" +%Y%m%d.%H%M%S)

cat >"$root/DEBIAN/control" <<CONTROL
Package: fairway
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The Fairway maintainers} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $libraries, ${drivers}librte-meta-net, init-system-helpers, iproute2, ethtool
Recommends: dpdk
Suggests: frr, prometheus, tcpdump
Section: net
Priority: optional
Description: DPDK router that shapes subscribers and shares links fairly
 Fairway shapes an ISP's subscribers to their plans, and keeps a link's queue
 short and its flows' shares equal. It comes with a packet-level simulator and
 a lab for real TCP.
CONTROL
(cd "$root" && find usr lib -type f -exec md5sum {} + | sort -k2 >DEBIAN/md5sums)

package=$output/fairway_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
echo "$package"
