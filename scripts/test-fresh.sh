#!/bin/bash
# Runs the README's commands, or else COMMAND, as an ordinary user with sudo in a bare Debian 13.
#
# It is lent this machine's Rust. DIRECTORY keeps downloads and compiled dependencies for the next
# run; every package is installed, and all of Fairway is compiled, anew each time.
set -euo pipefail

scripts=$(realpath "$(dirname "$0")")
directory=$(realpath --canonicalize-missing "${1:?usage: $0 DIRECTORY [COMMAND]}")
command=${2:-make run && make test}
home=/home/user

inputs=$(mktemp -d)
trap 'rm -rf "$inputs"' EXIT
(cd "$scripts/.." && git ls-files -z --cached --others --exclude-standard |
    tar --create --null --ignore-failed-read --files-from - --file "$inputs/fairway.tar")
# Where cargo gets its crates.
for file in "${CARGO_HOME:-$HOME/.cargo}"/config{,.toml}; do
    [[ ! -f $file ]] || cp "$file" "$inputs/config.toml"
done
touch "$inputs/config.toml"

inside="set -e
useradd user --home-dir $home --shell /bin/bash
echo 'user ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/user
tar --extract --touch --file /opt/inputs/fairway.tar --directory $home/fairway
cp /opt/inputs/config.toml $home/.cargo/
ln -s /opt/rust/bin $home/.cargo/bin
chown -R user: $home
exec runuser -u user -- env --chdir $home/fairway PATH=/usr/local/bin:/usr/bin:/bin bash -c \"\$0\""

"$scripts/as-root.sh" rm -rf "$directory/fresh"
"$scripts/as-root.sh" mkdir -p "$directory"/cargo/{registry,debug,release}
"$scripts/debian.sh" trixie "$directory" fresh \
    --lend "$(RUST_TOOL=rustc "$scripts/cargo.sh" --print sysroot):/opt/rust" \
    --lend "$inputs:/opt/inputs" \
    --lend "$directory/cargo/registry:$home/.cargo/registry" \
    --lend "$directory/cargo/debug:$home/fairway/target/debug" \
    --lend "$directory/cargo/release:$home/fairway/target/release" \
    bash -c "$inside" "$command"
