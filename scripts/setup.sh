#!/bin/bash
# Installs whatever the named groups still lack, and touches nothing when they lack nothing.
set -euo pipefail

scripts=$(dirname "$0")

# libdpdk-dev depends on every driver, the virtual devices and the mempools among them.
declare -A packages=(
    [build]="build-essential pkg-config libdpdk-dev libclang-dev clang libbpf-dev libsqlite3-dev"
    [lab]="dpdk iproute2 ethtool iputils-ping"
    [routing]="frr keepalived dnsmasq-base busybox-static traceroute"
    [bench]="dpdk dpdk-dev dpdk-doc"
    [vfio]="busybox-static cpio pciutils python3"
    [cake]="busybox-static cpio qemu-system-x86"
    [service]="qemu-system-x86"
    [debootstrap]="debootstrap debian-archive-keyring ca-certificates git"
    [released]="git"
    [ns2]="ns2"
    [deb]="dpkg-dev"
    [test]="python3 tcpdump systemd tmux nftables iptables chromium chromium-driver fonts-dejavu-core"
    [lint]="shellcheck python3-venv"
)

apt_get() {
    "$scripts/as-root.sh" env DEBIAN_FRONTEND=noninteractive \
        apt-get -q -y -o DPkg::Lock::Timeout=300 "$@"
}

install_packages() {
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "note: this system has no apt, so nothing is installed for you." >&2
        echo "      If the next step fails, install its equivalents of Debian's $*" >&2
        return
    fi
    local package missing=()
    for package in "$@"; do
        if ! dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]} > 0)) || return 0

    echo "Installing ${missing[*]}" >&2
    # One broken third-party source fails the update, though Debian's own lists are fine.
    apt_get update || echo "note: apt-get update failed; trying the lists at hand." >&2
    apt_get install --no-install-recommends "${missing[@]}"
}

# Takes a cargo subcommand, and the rustup component that provides it.
install_component() {
    "$scripts/cargo.sh" "$1" --version >/dev/null 2>&1 ||
        RUST_TOOL=rustup "$scripts/cargo.sh" component add "$2"
}

# The copy of the list says that all of it was installed.
install_python_tools() {
    local venv=$scripts/../target/venv
    cmp -s "$scripts/python-tools.txt" "$venv/installed" && return
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r "$scripts/python-tools.txt"
    cp "$scripts/python-tools.txt" "$venv/installed"
}

# Node from another source has its own npm, with which Debian's would clash.
install_node_tools() {
    local prefix=$scripts/../target/node
    cmp -s "$scripts/node-tools.txt" "$prefix/installed" && return
    command -v npm >/dev/null || install_packages nodejs npm
    mkdir -p "$prefix"
    xargs npm install --silent --prefix "$prefix" --ignore-scripts <"$scripts/node-tools.txt"
    cp "$scripts/node-tools.txt" "$prefix/installed"
}

# Installing the package would start a server on this machine, so it is only unpacked.
unpack_prometheus() (
    mkdir -p "$scripts/../target/prometheus"
    PATH=$(realpath "$scripts/../target/prometheus/")/usr/bin:$PATH
    if command -v prometheus >/dev/null && command -v promtool >/dev/null; then return; fi
    command -v apt-get >/dev/null || { echo "note: the tests need Prometheus." >&2 && return; }
    apt_get update || true
    cd "$scripts/../target/prometheus"
    # promtool has a package of its own only in releases after Debian 12.
    for package in prometheus promtool; do
        [[ -x usr/bin/$package ]] && continue
        apt-get -q download "$package"
        dpkg-deb --extract "$package"_*.deb .
        rm "$package"_*.deb
    done
)

usage() {
    echo "usage: $0 GROUP...    The groups are: ${!packages[*]}" >&2
    exit 2
}

(($# > 0)) || usage
wanted=()
for group in "$@"; do
    [[ -v packages[$group] ]] || usage
    read -ra members <<<"${packages[$group]}"
    wanted+=("${members[@]}")
done
install_packages "${wanted[@]}"

if [[ " $* " == *" test "* ]]; then
    unpack_prometheus
fi
if [[ " $* " == *" lint "* ]]; then
    install_component fmt rustfmt
    install_component clippy clippy
    install_python_tools
    install_node_tools
fi
