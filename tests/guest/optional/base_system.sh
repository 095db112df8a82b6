# shellcheck shell=bash
# The .deb and the tarball on a Debian that holds only its base system, lintian, and the relink kit.
make_packages
boot_debian base ''
packages=$BUILD/packages

serves_the_example() {
  in_guest systemctl start syngate
  for _ in cookie data; do
    page=$(in_client curl -sS --max-time 60 --tcp-fastopen http://198.18.0.2:8080/)
  done
  [[ $page == *"fastopen: yes"* ]] || fail "no Fast Open: $page"
  in_guest systemctl stop syngate
}

step "the .deb"
cp "$packages"/*.deb "$packages"/*-amd64.tar.gz "${share:?}"
expect "the dependencies" '^libc6 \(>= [0-9.]+\)$' dpkg-deb --field "$share"/*.deb Depends
in_guest <<'END'
dpkg --no-triggers --purge iproute2 libbpf1 libelf1 libmnl0
dpkg --no-triggers --install /share/*.deb
END
expect "other libraries" '^$' in_guest sh -c 'ldd /usr/bin/syngate | grep -vE "vdso|ld-linux|lib[cm]\.so"'
serves_the_example
in_guest dpkg --no-triggers --purge syngate

step "the tarball, as docs/install.md unpacks it"
blocks_of install.md sh '## The tarball' | as_user
serves_the_example

step "lintian"
lintian --fail-on error "$share"/*.deb

step "the relink kit, with another compiler"
tar -xf "$packages"/*-relink.tar.gz -C "$share" --exclude sources
env CXX=g++ "$share"/*-relink/link.sh "$share/relinked"
in_guest install /share/relinked /usr/local/bin/syngate
serves_the_example
