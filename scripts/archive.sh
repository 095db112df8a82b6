# shellcheck shell=bash
# Fetches from Debian's archive with an apt state of its own, in .cache, so that other architectures
# and source packages need no change to this host. Source it after lib.sh.

archive=${root:?}/.cache

# archive_sources SUITE: `host` is this host's own suites. Another one comes from the same mirror.
archive_sources() {
  local uri suite
  # shellcheck disable=SC2016 # These fields are apt's.
  apt-get indextargets --format '$(REPO_URI) $(RELEASE)' 'Origin: Debian' 'Identifier: Packages' \
    'Component: main' | sort -u | while read -r uri suite; do
    [[ $1 == host ]] || { [[ $suite != *-* ]] && suite=$1; } || continue
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $uri $suite main"
  done | grep . || {
    echo "apt knows no mirror of Debian. This needs Debian 12; there, run apt-get update." >&2
    return 1
  }
}

# archive_apt SUITE ARCH apt-get|apt-cache ARGUMENT...: as on a system with nothing installed.
archive_apt() {
  local state=$archive/apt/$1-$2
  local options=(-o "APT::Architecture=$2" -o "APT::Architectures=$2" -o APT::Sandbox::User=root
    -o "Dir::State=$state" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state"
    -o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=-
    -o Acquire::Languages=none -o APT::Install-Recommends=0)
  # Old versions leave the archive, so the lists are good for a day.
  if [[ -z $(find "$state/updated" -mtime 0 2>/dev/null) ]]; then
    mkdir -p "$state"/{lists,archives}/partial
    archive_sources "$1" | sed 'p; s/^deb/deb-src/' >"$state/sources.list"
    apt-get "${options[@]}" -qq --error-on=any update >&2 || return
    touch "$state/status" "$state/updated"
  fi
  "$3" "${options[@]}" "${@:4}"
}

# unpack_system ARCH FOLDER PACKAGE...: with all that they depend on. No script of theirs runs.
unpack_system() {
  local part=$2.part debs=$archive/apt/host-$1/archives file name
  [[ $(cat "$2/.packages" 2>/dev/null) != "${*:3}" ]] || return 0
  echo "Unpacking Debian's $1 packages into $2" >&2
  rm -rf "$2" "$part" "$debs"/*.deb
  archive_apt host "$1" apt-get -qq --yes --download-only install "${@:3}" >/dev/null
  for name in bin sbin lib; do
    mkdir -p "$part/usr/$name" && ln -s "usr/$name" "$part/$name"
  done
  for file in "$debs"/*.deb; do
    dpkg-deb --fsys-tarfile "$file" | tar -xC "$part" --keep-directory-symlink
    dpkg-deb --field "$file" | cat - <(echo 'Status: install ok installed'; echo)
  done >"$part/status"
  install -D -m 644 "$part/status" "$part/var/lib/dpkg/status"
  rm "$part/status" "$debs"/*.deb
  # An absolute link would lead the linker to this host's own libraries.
  find "$part/usr/lib" -type l -lname '/*.so*' | while read -r file; do
    ln -sfr "$part$(readlink "$file")" "$file"
  done
  echo "${*:3}" >"$part/.packages"
  mv "$part" "$2"
}

# Sets up build-arm64. Its sysroot is also an arm64 guest's root.
configure_arm64() {
  local packages
  install_packages cross
  [[ -x $(command -v "ld.lld-$(clang_version)") ]] || install_missing "lld-$(clang_version)"
  mapfile -t packages < <(package_names libraries arm64)
  unpack_system arm64 "$archive/arm64" "${packages[@]}"
  configure build-arm64 --toolchain "$root/cmake/Arm64.cmake"
}
