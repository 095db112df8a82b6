#!/usr/bin/env bash
# Usage: scripts/package.sh [amd64 | arm64]
#
# Makes the .deb, the tarball, the container image and the relink kit, in build/packages or
# build-arm64/packages. docs/install.md describes them. Needs Debian 12, and root if packages are
# missing. DEBFULLNAME and DEBEMAIL name the .deb's maintainer.
# SYNGATE_BUILD=FOLDER takes the objects from there, and builds nothing.
set -euo pipefail
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/archive.sh
source "$root/scripts/archive.sh"
umask 022

die() {
  echo "package.sh: $*" >&2
  exit 2
}

command -v dpkg >/dev/null || die "this needs Debian 12. Elsewhere, use scripts/build.sh and cmake --install."
arch=${1:-$(dpkg --print-architecture)}
case $arch in
  amd64) triple=x86_64-linux-gnu loader=lib64/ld-linux-x86-64.so.2 ;;
  arm64) triple=aarch64-linux-gnu loader=lib/ld-linux-aarch64.so.1 ;;
  *) die "usage: $0 [amd64 | arm64]" ;;
esac
# What is linked in, by its Debian package.
linked=(libboost-program-options1.74-dev libbpf-dev libcap-dev libelf-dev libfmt-dev libssl-dev
  libstdc++-12-dev libtomlplusplus-dev libxdp-dev nlohmann-json3-dev prometheus-cpp-dev zlib1g-dev)

build_objects() {
  folder=build sysroot='' target=()
  if [[ $arch != "$(dpkg --print-architecture)" ]]; then
    [[ $arch == arm64 ]] || die "$arch packages can be made only on $arch"
    folder=build-arm64 sysroot=$archive/arm64
    target=("--target=$triple" "--sysroot=$sysroot" -fuse-ld=lld -Qunused-arguments)
  fi
  if [[ -z ${SYNGATE_BUILD:-} ]]; then
    if [[ -n $sysroot ]]; then
      configure_arm64
    elif [[ ! -f $root/build/build.ninja ]]; then
      configure build -DSYNGATE_TESTS=OFF
    fi
    build "$folder" syngate
  fi
  folder=$(cd "$root" && realpath -e "${SYNGATE_BUILD:-$folder}")
  version=$(sed -n 's/^CMAKE_PROJECT_VERSION:.*=//p' "$folder/CMakeCache.txt")
  CXX=$(clang_for_cxx "$(sed -n 's/^SYNGATE_BPF_CLANG:.*=//p' "$folder/CMakeCache.txt")")
  export CXX
}

# source_of PACKAGE: as NAME=VERSION.
source_of() {
  dpkg-query --admindir="$sysroot/var/lib/dpkg" -W -f '${source:Package}=${source:Version}\n' "$1:$arch" \
    2>/dev/null || dpkg-query --admindir="$sysroot/var/lib/dpkg" -W -f '${source:Package}=${source:Version}\n' "$1"
}

# fetch_source SUITE NAME=VERSION [OPTION...]: into $archive/sources/NAME=VERSION.
fetch_source() {
  local to=$archive/sources/$2
  [[ ! -d $to ]] || return 0
  rm -rf "$to.part" && mkdir -p "$to.part"
  (cd "$to.part" && archive_apt "$1" "$arch" apt-get -qq source --only-source "${@:3}" "$2" >/dev/null) &&
    mv "$to.part" "$to"
}

# compile_library NAME ARGUMENT...: one source file.
compile_library() {
  "$CXX" "${target[@]}" -std=c++20 -O2 -DNDEBUG -fPIC -fstack-protector-strong -w -c "${@:2}" -o "$work/$1.o"
  ar rcsD "$kit/libraries/lib$1.a" "$work/$1.o"
}

# Debian 12 has no static fmt, toml++, prometheus-cpp or libmnl. The first three are one file each,
# and Debian 13 has the last.
gather_libraries() {
  local name fmt prometheus
  for name in boost_program_options bpf cap crypto elf xdp z; do
    cp "$sysroot/usr/lib/$triple/lib$name.a" "$kit/libraries/"
  done
  fmt=$(source_of libfmt-dev) prometheus=$(source_of prometheus-cpp-dev)
  for name in "$fmt" "$prometheus"; do fetch_source host "$name"; done
  compile_library fmt "$archive/sources/$fmt"/*/src/format.cc
  compile_library prometheus "$archive/sources/$prometheus"/*/core/src/text_serializer.cc
  compile_library serializer "$archive/sources/$prometheus"/*/core/src/serializer.cc
  compile_library tomlplusplus -DTOML_HEADER_ONLY=0 -DTOML_IMPLEMENTATION -x c++ "$sysroot/usr/include/toml++/toml.h"
  (cd "$work" && archive_apt trixie "$arch" apt-get -qq download libmnl-dev)
  dpkg-deb -x "$work"/libmnl-dev_*.deb "$work/libmnl"
  cp "$work/libmnl/usr/lib/$triple/libmnl.a" "$kit/libraries/"
  libmnl=libmnl=$(dpkg-deb -f "$work"/libmnl-dev_*.deb Version | sed 's/+b[0-9]*$//')
}

link_program() {
  mkdir -p "$kit"/{syngate,libraries,sources}
  cp "$folder"/controller/*/libsyngate_*.a "$kit/syngate/"
  cp "$folder/controller/cli/CMakeFiles/syngate.dir/main.cpp.o" "$kit/syngate/main.o"
  cp "$root/packaging/link.sh" "$kit/"
  gather_libraries
  cmake --install "$folder" --component daemon --prefix "$tree/usr" >/dev/null
  "$kit/link.sh" "$tree/usr/bin/syngate" "${target[@]}" -O2 -flto -ffat-lto-objects
  gzip -9n "$tree/usr/share/man/man8/syngate.8"
}

add_licences() {
  local name doc=$tree/usr/share/doc/syngate
  mkdir "$doc/licences"
  {
    sed "s/@KIT@/${kit##*/}.tar.gz/" "$root/packaging/copyright"
    for name in "${linked[@]}"; do
      gzip -9nc "$sysroot/usr/share/doc/$name/copyright" >"$doc/licences/$name.gz"
      source_of "$name"
    done
    echo "$libmnl"
  } | sed '/^[^ ]*=/ { s/=/ /; s/^/  /; }' >"$doc/copyright"
  gzip -9nc "$work/libmnl/usr/share/doc/libmnl-dev/copyright" >"$doc/licences/libmnl-dev.gz"
  for name in Apache-2.0 GPL-3 LGPL-2.1 LGPL-3; do
    gzip -9nc "/usr/share/common-licenses/$name" >"$doc/licences/$name.gz"
  done
}

# pack FILE FOLDER MEMBER...
pack() { tar --sort=name --owner=0 --group=0 --numeric-owner -caf "$1" -C "$2" "${@:3}"; }

make_tarball() {
  cp -a "$tree/usr" "$work/$base"
  pack "$out/$base.tar.gz" "$work" "$base"
}

make_deb() {
  local deb=$work/deb name libc using maintainer
  maintainer="${DEBFULLNAME:-The syngate project} <${DEBEMAIL:-syngate@maintainer.invalid}>"
  cp -a "$tree" "$deb"
  install -D -m 644 "$root/packaging/debian/lintian-overrides" "$deb/usr/share/lintian/overrides/syngate"
  printf 'syngate (%s) stable; urgency=medium\n\n  * See release-notes.md.\n\n -- %s  %s\n' \
    "$version" "$maintainer" "$(date -R)" | gzip -9n >"$deb/usr/share/doc/syngate/changelog.gz"
  install -D -t "$deb/DEBIAN" "$root"/packaging/debian/{postinst,prerm,postrm}
  libc=$(readelf -V "$deb/usr/bin/syngate" | grep -oP 'GLIBC_\K[0-9.]+' | sort -V | tail -n 1)
  using=$({ for name in "${linked[@]}"; do source_of "$name"; done; echo "$libmnl"; } |
    sed 's/=\(.*\)/ (= \1)/' | paste -sd , | sed 's/,/, /g')
  sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@LIBC@/$libc/; s/@BUILT_USING@/$using/
    s/@SIZE@/$(du -sk "$deb/usr" | cut -f 1)/" "$root/packaging/debian/control" |
    MAINTAINER=$maintainer awk '/^Maintainer:/ { $0 = $1 " " ENVIRON["MAINTAINER"] } 1' >"$deb/DEBIAN/control"
  (cd "$deb" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
  dpkg-deb --root-owner-group -Zgzip --build "$deb" "$out/syngate_${version}_$arch.deb" >/dev/null
}

# One layer, in the format of `docker save`, which podman loads too. Debian 12's podman cannot
# load it compressed.
make_image() {
  local image=$work/image layer=$work/layer digest
  mkdir -p "$image" "$layer"/{etc/syngate,run/syngate,var/lib/syngate,usr/share/doc/syngate}
  chmod 700 "$layer"/{run,var/lib}/syngate
  install -D -t "$layer/usr/bin" "$tree/usr/bin/syngate"
  install -D -t "$layer/lib/$triple" "$sysroot/usr/lib/$triple"/lib{c,m}.so.6
  install -D "$sysroot/usr/lib/$triple/${loader##*/}" "$layer/$loader"
  cp -a "$tree"/usr/share/doc/syngate/{copyright,licences} "$layer/usr/share/doc/syngate/"
  gzip -9nc "$sysroot/usr/share/doc/libc6/copyright" >"$layer/usr/share/doc/syngate/licences/libc6.gz"
  pack "$image/layer.tar" "$layer" .
  digest=$(sha256sum <"$image/layer.tar" | cut -d ' ' -f 1)
  jq -n --arg arch "$arch" --arg digest "sha256:$digest" '{
    architecture: $arch, os: "linux", created: (now | todate),
    config: {Entrypoint: ["/usr/bin/syngate"], Cmd: ["run"], Env: ["PATH=/usr/bin"]},
    rootfs: {type: "layers", diff_ids: [$digest]}}' >"$image/config.json"
  jq -n --arg tag "localhost/syngate:$version" \
    '[{Config: "config.json", RepoTags: [$tag, "localhost/syngate:latest"], Layers: ["layer.tar"]}]' \
    >"$image/manifest.json"
  pack "$out/$base-image.tar" "$image" manifest.json config.json layer.tar
}

# The LGPL asks for the libraries' source beside the program. A mirror may lack one.
make_kit() {
  local entry suite name
  for entry in "trixie $libmnl" "host $(source_of libelf-dev)" "host $(source_of libc6)"; do
    read -r suite name <<<"$entry"
    if fetch_source "$suite" "$name" --download-only; then
      cp "$archive/sources/$name"/* "$kit/sources/"
    else
      echo "package.sh: the relink kit lacks the source package $name. Add it before you publish." |
        tee -a "$kit/sources/MISSING" >&2
    fi
  done
  tar --sort=name --owner=0 --group=0 -cC "$work" "${kit##*/}" | gzip -1n >"$out/${kit##*/}.tar.gz"
}

install_packages build package
build_objects
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
base=syngate-$version-$arch
out=$folder/packages tree=$work/tree kit=$work/$base-relink
rm -rf "$out" && mkdir "$out"
link_program
add_licences
make_tarball
make_deb
make_image
make_kit
ls -d "$out"/*
