#include "dataplane/features.hpp"

#include <bpf/btf.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <memory>

#include "dataplane/object.hpp"
#include "sys/fd.hpp"

namespace syngate::dataplane {

bool has_fastopen_on_mptcp_listeners() {
  const sys::Fd socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, IPPROTO_MPTCP));
  const int queue = 1;
  return socket && ::setsockopt(socket.get(), IPPROTO_TCP, TCP_FASTOPEN, &queue, sizeof queue) == 0;
}

bool takes_foreign_cookies() {
  static const bool found = [] {
    const LibbpfLog quiet;
    const std::unique_ptr<btf, void (*)(btf*)> types(btf__load_vmlinux_btf(), btf__free);
    return types &&
           btf__find_by_name_kind(types.get(), "bpf_sk_assign_tcp_reqsk", BTF_KIND_FUNC) > 0;
  }();
  return found;
}

}  // namespace syngate::dataplane
