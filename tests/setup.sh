#!/bin/bash
# Usage: tests/setup.sh GROUP...
#
# Gets what each group needs and this Debian machine lacks, and says what that is. Libraries and
# plain tools are installed. Packages that would bring a service or a kernel are only unpacked, into
# build/deps/GROUP, with launchers for their programs in build/deps/bin.
set -euo pipefail
cd "$(dirname "$0")/.."
deps=$PWD/build/deps

setup() {
	case $1 in
	build)
		need make gcc libc6-dev liburing-dev libssl-dev libxxhash-dev libc-ares-dev libnghttp2-dev \
			zlib1g-dev libyaml-dev libjansson-dev libcurl4-openssl-dev \
			libsystemd-dev libmaxminddb-dev libbrotli-dev libzstd-dev libexpat1-dev \
			clang bpftool libbpf-dev libxdp-dev
		[[ $(uname -m) != x86_64 ]] || need libipsec-mb-dev
		setup llhttp
		;;
	run) need python3 curl ca-certificates ;;
	unit) need libcmocka-dev ;;
	fuzz) need clang libclang-rt-dev llvm ;;
	lint) need clang-format clang-tidy flake8 shellcheck libcmocka-dev ;;
	pytest) need python3-pytest python3-pytest-xdist python3-h2 python3-yaml openssl curl ;;
	e2e)
		need python3-pip ffmpeg nghttp2-client iproute2 e2fsprogs mount procps strace git groff-base tmux \
			python3-selenium python3-jwt python3-cryptography libmaxmind-db-writer-perl python3-fusepy openssh-client fdisk
		for group in pytest registry haproxy nginx apache express prometheus chromium; do setup $group; done
		;;
	vm)
		need qemu-system-x86 busybox-static cpio kmod xz-utils e2fsprogs iproute2 ethtool xdp-tools
		for group in pytest kernel; do setup $group; done
		;;
	cluster)
		need iproute2 util-linux
		for group in pytest etcd nftables; do setup $group; done
		;;
	xdp)
		need ethtool mount
		setup cluster
		;;
	anycast) for group in xdp bird gdnsd; do setup $group; done ;;
	debian13) need mmdebstrap debian-archive-keyring util-linux mount ;;
	deb) need dpkg-dev ;;
	image) need mmdebstrap squashfs-tools mtools fdisk xz-utils zstd openssh-client ;;
	boot) need qemu-system-x86 ovmf busybox-static python3 ;;
	image-test)
		need lintian iproute2 git procps
		for group in pytest image boot; do setup $group; done
		;;
	conformance)
		need iproute2
		setup pytest
		command -v npm >/dev/null || need nodejs npm
		;;
	bench)
		need wrk nghttp2-client xz-utils python3-fusepy
		for group in pytest nginx varnish trafficserver haproxy etcd anycast; do setup $group; done
		;;
	llhttp)
		[[ -e /usr/include/llhttp.h || -d $deps/llhttp ]] && return
		know node-llhttp
		if [[ $(apt-cache policy libllhttp-dev) == *Candidate:\ [0-9]* ]]; then
			need libllhttp-dev
		else
			unpack llhttp alone node-llhttp
		fi
		;;
	kernel)
		[[ -d $deps/kernel ]] && return
		know linux-image-6.12-amd64
		unpack kernel alone "$(apt-cache depends linux-image-6.12-amd64 |
			awk '/Depends: linux-image/ { print $2; exit }')"
		;;
	nginx)
		unpack nginx with-dependencies nginx
		launcher nginx usr/sbin/nginx
		;;
	apache)
		unpack apache with-dependencies apache2-bin
		launcher apache usr/sbin/apache2
		;;
	express)
		command -v node >/dev/null || need nodejs
		unpack express with-dependencies node-express node-compression
		;;
	wordpress)
		unpack wordpress with-dependencies wordpress wordpress-theme-twentytwentythree \
			php-cli php-mysql mariadb-server-core
		;;
	registry)
		need skopeo
		unpack registry alone docker-registry
		launcher registry usr/bin/docker-registry
		;;
	etcd)
		unpack etcd alone etcd-server
		launcher etcd usr/bin/etcd
		;;
	bird)
		unpack bird with-dependencies bird2
		launcher bird usr/sbin/bird usr/sbin/birdc
		;;
	gdnsd)
		unpack gdnsd with-dependencies gdnsd
		launcher gdnsd usr/sbin/gdnsd
		;;
	nftables)
		unpack nftables with-dependencies nftables libnftables1
		launcher nftables usr/sbin/nft
		;;
	prometheus)
		# Debian 13 has promtool in a package of its own.
		[[ -d $deps/prometheus ]] || know prometheus
		unpack prometheus alone "$(apt-cache pkgnames promtool | grep -x promtool || echo prometheus)"
		launcher prometheus usr/bin/promtool
		;;
	chromium)
		need fontconfig-config fonts-dejavu-core
		unpack chromium with-dependencies chromium chromium-common chromium-driver
		launcher chromium usr/lib/chromium/chromium usr/bin/chromedriver
		;;
	testssl)
		need bsdextrautils procps iproute2 util-linux
		setup pytest
		unpack testssl with-dependencies testssl.sh
		launcher testssl usr/bin/dig
		;;
	haproxy)
		unpack haproxy with-dependencies haproxy
		launcher haproxy usr/sbin/haproxy
		;;
	varnish)
		unpack varnish with-dependencies varnish libvarnishapi3
		launcher varnish usr/sbin/varnishd
		;;
	trafficserver)
		unpack trafficserver with-dependencies trafficserver
		launcher trafficserver usr/bin/traffic_server
		;;
	*) fail "there is no group named $1" ;;
	esac
}

fail() {
	echo "setup: $*" >&2
	exit 1
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		fail "sudo is missing; run this as root, then try again: $*"
	fi
}

refresh_lists() {
	[[ ${refreshed:-} ]] && return
	command -v apt-get >/dev/null ||
		fail "apt-get is missing; install by hand what tests/setup.sh lists, or use Debian"
	# One unreachable third-party source fails the update, and need not stop us.
	as_root apt-get update -qq || echo "setup: going on with the package lists at hand" >&2
	refreshed=yes
}

# know PACKAGE
# Refreshing the lists takes root, so this does it only when they lack the package.
know() {
	apt-cache show "$1" &>/dev/null || refresh_lists
}

# need PACKAGE...
need() {
	local package missing=()
	if ! command -v dpkg-query >/dev/null; then
		echo "setup: this is not Debian; assuming the equivalents of: $*"
		return
	fi
	for package; do
		[[ $(dpkg-query -W -f '${db:Status-Abbrev}' "$package" 2>/dev/null) == *[ih]i* ]] ||
			missing+=("$package")
	done
	((${#missing[@]})) || return 0
	echo "setup: installing ${missing[*]}"
	refresh_lists
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
		--no-remove -o DPkg::Lock::Timeout=300 "${missing[@]}" >>"$deps/setup.log" ||
		fail "apt-get could not install them; see $deps/setup.log"
}

# unpack GROUP alone|with-dependencies PACKAGE...
# The dependencies taken are those that this machine lacks.
unpack() {
	local root=$deps/$1 scope=$2 archive
	shift 2
	[[ -d $root ]] && return
	echo "setup: unpacking $* into ${root#"$PWD"/} (not installed)"
	# Root is needed only when the package lists are missing or out of date.
	download "$root.part" "$scope" "$@" 2>/dev/null || {
		refresh_lists
		download "$root.part" "$scope" "$@" || fail "apt-get could not download $*"
	}
	for archive in "$root.part"/*.deb; do
		dpkg-deb -x "$archive" "$root.part"
		rm "$archive"
	done
	mv "$root.part" "$root"
}

# download FOLDER alone|with-dependencies PACKAGE...
download() (
	local folder=$1 scope=$2 packages
	shift 2
	packages=$*
	if [[ $scope == with-dependencies ]]; then
		packages=$(apt-get install --simulate --no-install-recommends "$@" |
			awk '$1 == "Inst" { print $2 }' | cat - <(printf '%s\n' "$@") | sort -u) || exit
	fi
	rm -rf "$folder" && mkdir "$folder" && cd "$folder" &&
		xargs apt-get download -qq -o APT::Sandbox::User="$(id -un)" <<<"$packages"
)

# launcher GROUP PROGRAM...
launcher() {
	local group=$1 program file triplet
	shift
	triplet=$(uname -m)-linux-gnu
	for program; do
		file=$deps/bin/${program##*/}
		[[ $file -nt $0 ]] && continue
		cat >"$file.part" <<-END
			#!/bin/sh
			root=\$(dirname "\$(readlink -f "\$0")")/../$group
			export LD_LIBRARY_PATH="\$root/usr/lib/$triplet:\$root/lib/$triplet:\$root/usr/lib/$group"
			exec "\$root/$program" "\$@"
		END
		chmod +x "$file.part"
		mv "$file.part" "$file"
	done
}

mkdir -p "$deps/bin"
exec {lock}<"$deps"
flock "$lock"
for name; do
	setup "$name"
done
