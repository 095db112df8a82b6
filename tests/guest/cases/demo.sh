# shellcheck shell=bash
# scripts/demo.sh passes.
boot
in_guest env SYNGATE_BUILD="$BUILD" "${root:?}/scripts/demo.sh" | sed '/./s/^/note: /'
