#!/bin/bash
# A bare Debian of the release CODENAME in DIRECTORY, made on first use. Runs COMMAND in it as root.
#
# What COMMAND changes goes to DIRECTORY/LAYER, so removing that gives a bare system again. It has its
# own mounts and processes, which end with it. Packages come from the mirror that this machine uses.
set -euo pipefail

usage="usage: $0 CODENAME DIRECTORY LAYER [--lend PATH:INSIDE]... COMMAND..."
if (($# < 4)); then
    echo "$usage" >&2
    exit 2
fi
if [[ $$ != 1 ]]; then
    exec "$(dirname "$0")/as-root.sh" unshare --mount --pid --fork --kill-child "$0" "$@"
fi
codename=$1
shift
mkdir -p "$1"
directory=$(realpath "$1")
base=$directory/base layer=$directory/$2 packages=$directory/packages
root=$layer/root
shift 2

mirror() {
    # shellcheck disable=SC2016 # These are apt's variables.
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | head -n 1
}

bootstrap() {
    [[ -n $(mirror) ]] || apt-get -q update >&2
    if [[ -z $(mirror) ]]; then
        echo "error: apt has no Debian mirror on this machine. Run this on Debian." >&2
        exit 1
    fi
    local proxy=
    eval "$(apt-config shell proxy Acquire::http::Proxy)"
    rm -rf "$base.new"
    http_proxy=${proxy:-${http_proxy:-}} debootstrap --variant=minbase --include=sudo,make,ca-certificates \
        --cache-dir="$packages" "$codename" "$base.new" "$(mirror)" >&2
    # Packages start no servers, and nothing here need outlast a power cut.
    printf '#!/bin/sh\nexit 101\n' >"$base.new/usr/sbin/policy-rc.d"
    chmod +x "$base.new/usr/sbin/policy-rc.d"
    echo force-unsafe-io >"$base.new/etc/dpkg/dpkg.cfg.d/unsafe-io"
    mv "$base.new" "$base"
}

mkdir -p "$packages/partial" "$layer"/{changes,work,root}
[[ -d $base ]] || bootstrap

mount -t overlay overlay -o "lowerdir=$base,upperdir=$layer/changes,workdir=$layer/work" "$root"
mount -t proc proc "$root/proc"
mount -t tmpfs -o mode=755 tmpfs "$root/run"
mount --rbind /sys "$root/sys"
mount --rbind /dev "$root/dev"
mount --bind "$packages" "$root/var/cache/apt/archives"
cp --dereference --remove-destination /etc/resolv.conf /etc/hosts "$root/etc/"
# A mirror may need this machine's own certificate authorities.
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
cp -r /usr/local/share/ca-certificates "$root/usr/local/share/"
apt-config dump Acquire::http Acquire::https >"$root/etc/apt/apt.conf.d/90mirror"
while [[ $1 == --lend ]]; do
    mkdir -p "$root/${2#*:}"
    mount --bind "${2%%:*}" "$root/${2#*:}"
    shift 2
done

# Unlike chroot, this gives a root that new mount namespaces keep.
cd "$root"
pivot_root . mnt
umount --lazy /mnt
mount --make-rshared /
cd /
# Not by exec: as the first process, this shell reaps the orphans.
env --ignore-environment PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 TERM="${TERM:-dumb}" \
    ${http_proxy:+"http_proxy=$http_proxy"} ${https_proxy:+"https_proxy=$https_proxy"} "$@"
exit
