#!/usr/bin/env bash
# Links the syngate program from the archives beside this script, so that it needs only libc.
#
#   link.sh OUTPUT [COMPILER_ARGUMENT...]
#
# To use your own build of a library, such as libmnl or libelf, replace its archive in libraries/.
# CXX names the compiler: clang++ or g++, with GCC 12's libstdc++ or a later one.
set -euo pipefail
kit=$(dirname "$0")

# libxdp embeds BPF programs under the GPL, which syngate never loads. These stand in for them.
unused=()
for name in xdp_dispatcher xsk_def_xdp_prog xsk_def_xdp_prog_5_3; do
  unused+=("-Wl,--defsym=_binary_${name}_o_"{start,end}"=__executable_start")
done

"${CXX:-c++}" -o "${1:?Usage: link.sh OUTPUT [COMPILER_ARGUMENT...]}" "${@:2}" -s -pie -pthread \
  -static-libstdc++ -static-libgcc -Wl,-z,relro,-z,now,--gc-sections,--as-needed,--build-id \
  "${unused[@]}" "$kit/syngate/main.o" -Wl,--start-group "$kit"/{syngate,libraries}/*.a -Wl,--end-group
