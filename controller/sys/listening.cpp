#include "sys/listening.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include <linux/inet_diag.h>
#include <linux/sock_diag.h>

#include "sys/netlink.hpp"
#include "wire/prefix.hpp"

namespace syngate::sys {

bool ListeningSocket::takes(const Address& local) const {
  return address == local ||
         (is_unspecified(address) && (both_families || address.is_v4() == local.is_v4()));
}

ListeningSockets listening_sockets() {
  ListeningSockets sockets;
  Netlink netlink(NETLINK_SOCK_DIAG);
  for (const int family : {AF_INET, AF_INET6}) {
    NetlinkRequest request(SOCK_DIAG_BY_FAMILY, 0,
                           inet_diag_req_v2{.sdiag_family = static_cast<std::uint8_t>(family),
                                            .sdiag_protocol = IPPROTO_TCP,
                                            .idiag_states = 1U << TCP_LISTEN});
    netlink.dump(request, "list the listening sockets", [&](const nlmsghdr& reply) {
      const inet_diag_sockid& id = family_header<inet_diag_msg>(reply).id;
      const NetlinkAttributes attributes(reply, sizeof(inet_diag_msg));
      const Address address =
          family == AF_INET ? Address::v4(id.idiag_src) : Address::v6(id.idiag_src);
      const bool both =
          address == Address{} && attributes.get<std::uint8_t>(INET_DIAG_SKV6ONLY) != 1;
      sockets.insert({ntohs(id.idiag_sport), {address, both, static_cast<int>(id.idiag_if)}});
    });
  }
  return sockets;
}

}  // namespace syngate::sys
