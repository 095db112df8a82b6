#!/usr/bin/env bash
# Fails if a page under docs/ names a test, as `Suite.Name`, that no source defines.
set -euo pipefail
cd "$(dirname "$0")/../.."
export LC_ALL=C

# shellcheck disable=SC2016 # The backquotes are Markdown's.
named=$(grep -rohE --include='*.md' '`[A-Z][A-Za-z0-9]*[a-z0-9]\.[A-Z][A-Za-z0-9]+`' docs |
  tr -d '`' | sort -u)
defined=$(find tests -name '*.cpp' -exec cat {} + | tr -d ' \n' |
  grep -oE 'TEST(_F|_P)?\(\w+,\w+\)' | sed -E 's/.*\((.*),(.*)\)/\1.\2/' | sort -u)

missing=$(comm -23 <(echo "$named") <(echo "$defined"))
if [[ -n $missing ]]; then
  echo "These tests do not exist:"
  grep -rnoF --include='*.md' "$missing" docs
  exit 1
fi
echo "All $(wc -l <<<"$named") named tests exist."
