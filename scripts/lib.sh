# shellcheck shell=bash
# Shared by the scripts: the project's root, package installation and the CMake configuration.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Installs those packages of scripts/packages/NAME.txt that are missing.
install_packages() {
  local name package missing=()
  for name in "$@"; do
    while read -r package; do
      if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
        missing+=("$package")
      fi
    done <"$root/scripts/packages/$name.txt"
  done
  ((${#missing[@]} > 0)) || return 0
  if ((EUID != 0)); then
    echo "Missing packages. Run this script as root, or: apt-get install ${missing[*]}" >&2
    return 1
  fi
  echo "Installing ${missing[*]}"
  apt-get update -qq
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
    >/dev/null
  # Debian starts a server when it is installed. These are only peers, which tests start themselves.
  for package in "${missing[@]}"; do
    if [[ $package =~ ^(haproxy|keepalived|nginx|prometheus)$ && -d /run/systemd/system ]]; then
      systemctl disable --now --quiet "$package"
    fi
  done
}

# configure FOLDER [CMAKE_ARGUMENT...]
configure() {
  local folder=$1
  shift
  cmake -S "$root" -B "$root/$folder" -G Ninja --log-level=WARNING \
    -DCMAKE_C_COMPILER=clang-19 -DCMAKE_CXX_COMPILER=clang++-19 "$@" >/dev/null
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
