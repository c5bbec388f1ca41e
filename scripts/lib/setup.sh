# shellcheck shell=bash
# What the scripts share: privileges, Debian packages, and the build.

PATH=$PATH:/usr/sbin:/sbin:${CARGO_HOME:-$HOME/.cargo}/bin
cache=${XDG_CACHE_HOME:-$HOME/.cache}/bierd
as_root=()

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# Sets as_root to the words that make a command privileged.
need_root() {
	local needs="network namespaces and BPF need CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW" held
	if ((EUID != 0)); then
		as_root=(sudo --preserve-env)
		sudo -n true 2>/dev/null || { [[ -t 0 ]] && command -v sudo >/dev/null && sudo -v; } ||
			die "$needs: run this as root, or as a user who may use sudo"
	fi
	held=0x$("${as_root[@]}" sed -n 's/^CapEff:\s*//p' /proc/self/status)
	(((held >> 21 & held >> 13 & held >> 12 & 1) == 1)) ||
		die "$needs, which root lacks here: start the container with --privileged, or use a virtual machine"
}

update_package_lists() {
	[[ -z ${lists_updated:-} ]] || return 0
	"${as_root[@]}" apt-get update -qq
	lists_updated=yes
}

# need COMMAND:PACKAGE...
# Installs the package of each command, or file, that is missing.
need() {
	local pair missing=()
	for pair; do
		[[ $pair == /* && -e ${pair%:*} ]] || command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
	done
	((${#missing[@]})) || return 0
	command -v apt-get >/dev/null || die "install these Debian packages' equivalents: ${missing[*]}"
	echo "Installing ${missing[*]}" >&2
	update_package_lists
	"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
		apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2 </dev/null
}

# borrow COMMAND:PACKAGE...
# Unpacks packages into the cache, for installing them would start a server on this machine.
borrow() {
	local pair download
	PATH=$PATH:$cache/tools/usr/bin:$cache/tools/usr/sbin
	for pair; do
		command -v "${pair%:*}" >/dev/null && continue
		echo "Unpacking ${pair#*:} into $cache/tools" >&2
		update_package_lists
		mkdir -p "$cache/tools"
		download=$(mktemp -d)
		(cd "$download" && apt-get -o APT::Sandbox::User="$(id -un)" download -qq "${pair#*:}")
		dpkg-deb -x "$download"/*.deb "$cache/tools"
		rm -r "$download"
	done
}

need_rust() {
	command -v cargo >/dev/null || die "cargo is missing: install Rust 1.95 or later, from https://rustup.rs"
	need cc:gcc /usr/include/stdlib.h:libc6-dev
}

# Unoptimised, it builds in a fraction of the time. It leaves the compressing to gzip and xz.
need_cargo_deb() {
	local version=3.8.0
	need_rust
	need dpkg-shlibdeps:dpkg-dev strip:binutils xz:xz-utils
	PATH=$cache/cargo-deb/bin:$PATH
	[[ $(cargo-deb --version 2>/dev/null) != "cargo-deb $version" ]] || return 0
	echo "Installing cargo-deb into $cache/cargo-deb" >&2
	nice -n 19 cargo install --quiet --locked --debug --no-default-features \
		--root "$cache/cargo-deb" "cargo-deb@$version" >&2
}
