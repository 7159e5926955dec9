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
    "$root/scripts/debian13.sh" "$debian13" qemu env DEBIAN_FRONTEND=noninteractive \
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

download_kernel() {
    apt-get download "$(apt-cache depends linux-image-amd64 | awk '/Depends:/ { print $2; exit }')"
}

if [[ ! -d kernel ]]; then
    download_kernel || { "$root/scripts/as-root.sh" apt-get -q update && download_kernel; }
    dpkg-deb --extract linux-image-*.deb unpacking
    rm linux-image-*.deb
    mv unpacking kernel
fi
cp kernel/boot/vmlinuz-* vmlinuz
release=$(basename kernel/boot/vmlinuz-*)
release=${release#vmlinuz-}

rm -rf initrd.d
mkdir -p initrd.d/{bin,dev,etc,opt,proc,run,sys,tmp,usr,var,"lib/modules/$release"}
for module in 'virtio*' '9p*' netfs fscache 'vfio*' irqbypass e1000e igb dca i2c-algo-bit 'uio*' bonding tls tun; do
    find kernel -name "$module.ko*" -exec cp -t "initrd.d/lib/modules/$release" {} +
done
busybox depmod -b initrd.d "$release"
cp "$(command -v busybox)" initrd.d/bin/
cp "$root/tests/router/vfio/init" initrd.d/
# The guest borrows this machine's /usr, and so its DPDK.
ln -s usr/lib64 initrd.d/lib64
ln -s ../usr/lib/x86_64-linux-gnu initrd.d/lib/
ln -s ../run initrd.d/var/run
(cd initrd.d && find . | cpio --quiet --create --format newc) >initrd
