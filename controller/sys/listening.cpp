#include "sys/listening.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include <linux/inet_diag.h>
#include <linux/sock_diag.h>

#include "sys/error.hpp"
#include "sys/netlink.hpp"
#include "sys/socket_address.hpp"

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

bool has_listener(Netlink& diag, const Endpoint& local) {
  inet_diag_req_v2 wanted{.sdiag_family = family_of(local.address), .sdiag_protocol = IPPROTO_TCP};
  wanted.id = {.idiag_sport = htons(local.port),
               .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}};
  const auto octets = octets_of(local.address);
  std::memcpy(wanted.id.idiag_src, octets.data(), octets.size());
  NetlinkRequest request(SOCK_DIAG_BY_FAMILY, 0, wanted);
  try {
    diag.request(request, "look for a listener");
  } catch (const Error& error) {
    if (error.code() == ENOENT) return false;
    throw;
  }
  return true;
}

bool has_unsent_bytes_for(const Endpoint& remote) {
  constexpr unsigned closing = 1U << TCP_FIN_WAIT1 | 1U << TCP_CLOSING | 1U << TCP_LAST_ACK;
  NetlinkRequest request(SOCK_DIAG_BY_FAMILY, 0,
                         inet_diag_req_v2{.sdiag_family = family_of(remote.address),
                                          .sdiag_protocol = IPPROTO_TCP,
                                          .idiag_states = closing});
  const auto octets = octets_of(remote.address);
  bool found = false;
  Netlink(NETLINK_SOCK_DIAG).dump(request, "list the sockets", [&](const nlmsghdr& reply) {
    const inet_diag_sockid& id = family_header<inet_diag_msg>(reply).id;
    found |= ntohs(id.idiag_dport) == remote.port &&
             std::memcmp(id.idiag_dst, octets.data(), octets.size()) == 0;
  });
  return found;
}

}  // namespace syngate::sys
