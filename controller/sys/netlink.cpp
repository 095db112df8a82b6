#include "sys/netlink.hpp"

#include <sys/socket.h>

#include <algorithm>
#include <string>

#include "sys/error.hpp"

namespace syngate::sys {
namespace {

constexpr std::size_t datagram_size = 32768;  // The most that the kernel puts in one.
constexpr int notification_buffer = 1 << 20;
constexpr int dump_attempts = 20;

template <typename Function>
void each_message(const std::vector<char>& buffer, std::size_t size, Function&& function) {
  int left = static_cast<int>(size);
  for (const auto* message = reinterpret_cast<const nlmsghdr*>(buffer.data());
       mnl_nlmsg_ok(message, left); message = mnl_nlmsg_next(message, &left)) {
    function(*message);
  }
}

/// The value of the first attribute whose type is `wanted`.
template <typename Predicate>
std::span<const std::uint8_t> find_attribute(std::span<const std::uint8_t> rest,
                                             const Predicate& wanted) {
  while (!rest.empty()) {
    const auto* const attribute = reinterpret_cast<const nlattr*>(rest.data());
    if (!mnl_attr_ok(attribute, static_cast<int>(rest.size()))) break;
    if (wanted(mnl_attr_get_type(attribute))) {
      return rest.subspan(sizeof(nlattr), mnl_attr_get_payload_len(attribute));
    }
    rest = rest.subspan(std::min(rest.size(), (std::size_t{attribute->nla_len} + 3) / 4 * 4));
  }
  return {};
}

/// NLMSG_ERROR and NLMSG_DONE both start with a code, which is 0 for success.
void throw_if_refused(const nlmsghdr& last, std::string_view action) {
  if (mnl_nlmsg_get_payload_len(&last) < sizeof(int)) return;
  const int code = family_header<int>(last);
  if (code >= 0) return;
  const auto skip = last.nlmsg_type == NLMSG_ERROR ? sizeof(nlmsgerr) : sizeof(int);
  const bool explained = (last.nlmsg_flags & NLM_F_ACK_TLVS) != 0;
  throw Error(action, code, explained ? NetlinkAttributes(last, skip).text(NLMSGERR_ATTR_MSG) : "");
}

}  // namespace

NetlinkAttributes::NetlinkAttributes(const nlmsghdr& message, std::size_t header_size) {
  const std::span payload(static_cast<const std::uint8_t*>(mnl_nlmsg_get_payload(&message)),
                          mnl_nlmsg_get_payload_len(&message));
  run_ = payload.subspan(std::min(payload.size(), (header_size + 3) / 4 * 4));
}

std::span<const std::uint8_t> NetlinkAttributes::bytes(unsigned type) const {
  return find_attribute(run_, [&](unsigned found) { return found == type; });
}

std::vector<unsigned> NetlinkAttributes::types() const {
  std::vector<unsigned> all;
  find_attribute(run_, [&](unsigned found) {
    all.push_back(found);
    return false;
  });
  return all;
}

void NetlinkAttributes::each(
    const std::function<void(unsigned, std::span<const std::uint8_t>)>& visit) const {
  for (auto rest = run_; !rest.empty();) {
    const auto* const attribute = reinterpret_cast<const nlattr*>(rest.data());
    if (!mnl_attr_ok(attribute, static_cast<int>(rest.size()))) break;
    visit(mnl_attr_get_type(attribute),
          rest.subspan(sizeof(nlattr), mnl_attr_get_payload_len(attribute)));
    rest = rest.subspan(std::min(rest.size(), (std::size_t{attribute->nla_len} + 3) / 4 * 4));
  }
}

std::string_view NetlinkAttributes::text(unsigned type) const {
  const auto found = bytes(type);
  const std::string_view whole(reinterpret_cast<const char*>(found.data()), found.size());
  return whole.substr(0, whole.find('\0'));
}

Netlink::Netlink(int protocol, unsigned groups)
    : socket_(mnl_socket_open2(protocol, SOCK_CLOEXEC), mnl_socket_close), buffer_(datagram_size) {
  if (!socket_) throw Error("open a netlink socket", errno);
  check(mnl_socket_bind(socket_.get(), groups, MNL_SOCKET_AUTOPID), "bind a netlink socket");
  for (const int option : {NETLINK_EXT_ACK, NETLINK_CAP_ACK}) {
    int on = 1;
    check(mnl_socket_setsockopt(socket_.get(), option, &on, sizeof on), "set a netlink option");
  }
  // Without the privilege for a large buffer, drain() only reports losses more often.
  if (groups != 0) {
    setsockopt(fd(), SOL_SOCKET, SO_RCVBUFFORCE, &notification_buffer, sizeof notification_buffer);
  }
}

int Netlink::fd() const { return mnl_socket_get_fd(socket_.get()); }

bool Netlink::exchange(nlmsghdr& message, std::string_view action, const Visitor& visit) {
  message.nlmsg_seq = ++sequence_;
  check(mnl_socket_sendto(socket_.get(), &message, message.nlmsg_len), action);
  bool consistent = true;
  for (bool done = false; !done;) {
    const auto size = mnl_socket_recvfrom(socket_.get(), buffer_.data(), buffer_.size());
    if (size < 0 && errno == EINTR) continue;
    each_message(buffer_, static_cast<std::size_t>(check(size, action)), [&](const auto& reply) {
      if (reply.nlmsg_seq != sequence_) return;
      if ((reply.nlmsg_flags & NLM_F_DUMP_INTR) != 0) consistent = false;
      if (reply.nlmsg_type == NLMSG_ERROR || reply.nlmsg_type == NLMSG_DONE) {
        throw_if_refused(reply, action);
        done = true;
      } else if (reply.nlmsg_type >= NLMSG_MIN_TYPE && visit) {
        visit(reply);
      }
    });
  }
  return consistent;
}

void Netlink::request(NetlinkRequest& message, std::string_view action, const Visitor& visit) {
  message.header()->nlmsg_flags |= NLM_F_ACK;
  exchange(*message.header(), action, visit);
}

void Netlink::dump(NetlinkRequest& message, std::string_view action, const Visitor& visit) {
  message.header()->nlmsg_flags |= NLM_F_DUMP;
  for (int attempt = 0; attempt < dump_attempts; ++attempt) {
    std::vector<char> replies;
    const bool consistent = exchange(*message.header(), action, [&](const nlmsghdr& reply) {
      const auto* const start = reinterpret_cast<const char*>(&reply);
      replies.insert(replies.end(), start, start + reply.nlmsg_len);
      replies.resize((replies.size() + 3) / 4 * 4);
    });
    if (!consistent) continue;
    each_message(replies, replies.size(), visit);
    return;
  }
  throw Error(action, "the table kept changing while it was read");
}

bool Netlink::drain(const Visitor& visit) {
  for (bool complete = true;;) {
    const auto size = recv(fd(), buffer_.data(), buffer_.size(), MSG_DONTWAIT);
    if (size >= 0) {
      each_message(buffer_, static_cast<std::size_t>(size), visit);
    } else if (errno == ENOBUFS) {
      complete = false;
    } else if (errno == EAGAIN) {
      return complete;
    } else if (errno != EINTR) {
      throw Error("read netlink notifications", errno);
    }
  }
}

}  // namespace syngate::sys
