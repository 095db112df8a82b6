# shellcheck shell=bash
# Shared by the scripts: the project's root, package installation and the CMake configuration.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Prints SYNGATE_CLANG, or else clang 19, which CI uses, or else a newer clang that is installed.
find_clang() {
  local name names=(clang-19 clang clang-{20..40})
  [[ -z ${SYNGATE_CLANG:-} ]] || names=("$SYNGATE_CLANG")
  for name in "${names[@]}"; do
    if [[ $("$name" -dumpversion 2>/dev/null) =~ ^([0-9]+) ]] && ((BASH_REMATCH[1] >= 19)); then
      command -v "$name"
      return
    fi
  done
  return 1
}

clang_for_cxx() { echo "${1%clang*}clang++${1##*clang}"; }

clang_version() { "$(find_clang)" -dumpversion | cut -d . -f 1; }

# package_lines LIST...: each line of scripts/packages/LIST.txt is a Debian package, and what it is
# if its name does not say. `build` brings `libraries` with it.
package_lines() {
  local name
  for name in "$@"; do
    cat "$root/scripts/packages/$name.txt"
    [[ $name != build ]] || package_lines libraries
  done
}

package_names() { package_lines "$@" | cut -d ' ' -f 1; }

# install_missing PACKAGE...
install_missing() {
  local package missing=()
  for package in "$@"; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  if ((EUID != 0)); then
    echo "Missing packages. Run this script as root, or: apt-get install ${missing[*]}" >&2
    return 1
  fi
  echo "Installing ${missing[*]}"
  apt-get update -qq || return
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
    >/dev/null || return
  # Debian starts a server when it is installed. These are only peers, which tests start themselves.
  for package in "${missing[@]}"; do
    if [[ $package =~ ^(haproxy|keepalived|nginx|prometheus)$ && -d /run/systemd/system ]]; then
      systemctl disable --now --quiet "$package"
    fi
  done
}

# install_packages LIST...: with apt. Elsewhere it says what is needed, and the build finds out.
install_packages() {
  local packages own='s/^$//'
  if [[ -n ${SYNGATE_NO_APT:-} ]] || ! command -v apt-get >/dev/null; then
    echo "This needs the following, with headers. The first column has Debian's names." >&2
    package_lines "$@" | sed 's/^/  /' >&2
    return
  fi
  if find_clang >/dev/null; then
    own="/^clang-19$/d; s/^libclang-rt-19-/libclang-rt-$(clang_version)-/"
  fi
  mapfile -t packages < <(package_names "$@" | sed "$own")
  install_missing "${packages[@]}" && return
  echo "To install them in another way, set SYNGATE_NO_APT=1, which also says what each is." >&2
  return 1
}

# configure FOLDER [CMAKE_ARGUMENT...]
configure() {
  local folder=$1 clang
  shift
  if ! clang=$(find_clang); then
    echo "Found no clang 19 or later. Install one, or name it in SYNGATE_CLANG." >&2
    return 1
  fi
  cmake -S "$root" -B "$root/$folder" -G Ninja --log-level=WARNING \
    -DCMAKE_C_COMPILER="$clang" -DCMAKE_CXX_COMPILER="$(clang_for_cxx "$clang")" "$@" >/dev/null
}

# build FOLDER [TARGET...]
build() {
  local folder=$1
  shift
  ninja -C "$root/$folder" -j "$(nproc)" --quiet "$@"
}

# run_tests FOLDER [CTEST_ARGUMENT...]
run_tests() {
  ctest --test-dir "$root/$1" --output-on-failure --no-tests=error --timeout 300 \
    -j "$(($(nproc) + 1))" "${@:2}"
}
