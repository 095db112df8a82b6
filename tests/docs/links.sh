#!/usr/bin/env bash
# Fails if a relative link, an image or an #anchor in README.md, CONTRIBUTING.md or docs/ does not
# resolve.
set -euo pipefail
cd "$(dirname "$0")/../.."
export LC_ALL=C

# prose PAGE: the page with its fenced code blanked, so that lines keep their numbers.
prose() { awk '/^ *```/ { fenced = !fenced; print ""; next } { print fenced ? "" : $0 }' "$1"; }

# anchors PAGE: the anchors that GitHub gives its headings. A repeated one gets -1, -2 and so on.
anchors() {
  prose "$1" | sed -nE 's/^#+ +//p' | sed -E 's/\]\([^)]*\)//g' | tr '[:upper:]' '[:lower:]' |
    tr -cd 'a-z0-9_ \n-' | tr ' ' - | awk '{ n = seen[$0]++; print n ? $0 "-" n : $0 }'
}

# links PAGE: LINE:TARGET for each inline link or image, link definition, and HTML src or href.
links() {
  # shellcheck disable=SC2016 # The backquotes are Markdown's.
  prose "$1" | sed -E 's/`[^`]*`//g' |
    { grep -noE '\]\([^) ]+|^\[[^]]+\]: +[^ ]+|(src|href)="[^"]+' || true; } |
    sed -E 's/^([0-9]+):(\]\(|\[[^]]+\]: +|(src|href)=")/\1:/'
}

checked=0 broken=0
complain() {
  echo "$*"
  broken=$((broken + 1))
}

mapfile -t pages < <(find README.md CONTRIBUTING.md docs -name '*.md' | sort)
for page in "${pages[@]}"; do
  while IFS=: read -r line target; do
    [[ ! $target =~ ^[a-z]+: ]] || continue
    checked=$((checked + 1))
    file=$page
    [[ $target == \#* ]] || file=$(dirname "$page")/${target%%#*}
    if [[ ! -e $file ]]; then
      complain "$page:$line: $target: no such file"
    elif [[ $target == *\#* ]] && ! grep -qxF -- "${target#*#}" <(anchors "$file"); then
      complain "$page:$line: $target: no such heading"
    fi
  done < <(links "$page")
done

((checked > 0)) || complain "No link was found."
((broken == 0)) || exit 1
echo "All $checked links resolve."
