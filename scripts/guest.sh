#!/bin/bash
# Makes a QEMU guest's kernel and initrd in DIRECTORY, from Debian's kernel package, or from one
# that lies unpacked in DIRECTORY/kernel. Installs nothing.
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
mkdir -p "${1:?usage: $0 DIRECTORY}"
cd "$1"

download_kernel() {
    apt-get download "$(apt-cache depends linux-image-amd64 | awk '/Depends:/ { print $2; exit }')"
}

if [[ ! -d kernel ]]; then
    download_kernel || { "$root/scripts/as-root.sh" apt-get -q update && download_kernel; }
    dpkg-deb --extract linux-image-*.deb unpacking
    rm linux-image-*.deb
    mv unpacking kernel
fi
# Releases differ in where they keep these.
cp "$(find kernel -type f -name 'vmlinuz*' -print -quit)" vmlinuz
release=$(basename "$(find kernel -type d -path '*lib/modules/*' -print -quit)")

rm -rf initrd.d
mkdir -p initrd.d/{bin,dev,etc,opt,proc,run,sys,tmp,usr,var,"lib/modules/$release"}
for module in 'virtio*' '9p*' netfs fscache 'vfio*' irqbypass e1000e igb dca i2c-algo-bit 'uio*' bonding tls tun \
    '*failover' bridge stp llc sch_htb sch_cake sch_ingress cls_u32 cls_bpf; do
    find kernel -name "$module.ko*" -exec cp -t "initrd.d/lib/modules/$release" {} +
done
busybox depmod -b initrd.d "$release"
cp "$(command -v busybox)" initrd.d/bin/
cp "$root/tests/router/vfio/init" initrd.d/
# The guest borrows this machine's /usr, and so its DPDK and its tc.
ln -s usr/lib64 initrd.d/lib64
ln -s ../usr/lib/x86_64-linux-gnu initrd.d/lib/
ln -s ../run initrd.d/var/run
(cd initrd.d && find . | cpio --quiet --create --format newc) >initrd
