// Netlink requests, dumps and notifications, on libmnl.
#pragma once

#include <libmnl/libmnl.h>

#include <array>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

namespace syngate::sys {

/// A request under construction. Add attributes with mnl_attr_put*(request.header(), ...).
class NetlinkRequest {
 public:
  /// `family_header` is the struct that follows nlmsghdr, such as ifinfomsg.
  template <typename FamilyHeader>
  NetlinkRequest(std::uint16_t type, std::uint16_t flags, const FamilyHeader& family_header) {
    nlmsghdr* const message = mnl_nlmsg_put_header(bytes_.data());
    message->nlmsg_type = type;
    message->nlmsg_flags = flags | NLM_F_REQUEST;
    std::memcpy(mnl_nlmsg_put_extra_header(message, sizeof family_header), &family_header,
                sizeof family_header);
  }
  nlmsghdr* header() { return reinterpret_cast<nlmsghdr*>(bytes_.data()); }

 private:
  alignas(nlmsghdr) std::array<char, 1024> bytes_{};
};

/// A run of attributes, looked up by type. A value that is too short counts as absent.
class NetlinkAttributes {
 public:
  explicit NetlinkAttributes(std::span<const std::uint8_t> run) : run_(run) {}
  /// Those that follow a family header of `header_size` bytes.
  NetlinkAttributes(const nlmsghdr& message, std::size_t header_size);

  [[nodiscard]] std::span<const std::uint8_t> bytes(unsigned type) const;
  [[nodiscard]] std::vector<unsigned> types() const;
  [[nodiscard]] std::string_view text(unsigned type) const;
  [[nodiscard]] NetlinkAttributes nested(unsigned type) const {
    return NetlinkAttributes(bytes(type));
  }
  /// Visits each one's type and value, as a list needs.
  void each(const std::function<void(unsigned, std::span<const std::uint8_t>)>& visit) const;
  template <typename Value>
  [[nodiscard]] std::optional<Value> get(unsigned type) const {
    const auto found = bytes(type);
    if (found.size() < sizeof(Value)) return std::nullopt;
    Value value;
    std::memcpy(&value, found.data(), sizeof value);
    return value;
  }

 private:
  std::span<const std::uint8_t> run_;
};

template <typename FamilyHeader>
const FamilyHeader& family_header(const nlmsghdr& message) {
  return *static_cast<const FamilyHeader*>(mnl_nlmsg_get_payload(&message));
}

/// One socket. Use one for requests and another for notifications.
class Netlink {
 public:
  using Visitor = std::function<void(const nlmsghdr&)>;

  /// `groups` is a mask of notifications to hear, such as RTMGRP_LINK.
  explicit Netlink(int protocol, unsigned groups = 0);

  [[nodiscard]] int fd() const;
  /// Visits the replies. Throws Error(action) with the kernel's code and its explanation.
  void request(NetlinkRequest& message, std::string_view action, const Visitor& visit = {});
  /// Visits a consistent dump: one that a change interrupts is started again first.
  void dump(NetlinkRequest& message, std::string_view action, const Visitor& visit);
  /// Visits waiting notifications without blocking. False if the kernel had to drop some.
  bool drain(const Visitor& visit);

 private:
  /// False if the kernel marked the dump as interrupted.
  bool exchange(nlmsghdr& message, std::string_view action, const Visitor& visit);

  std::unique_ptr<mnl_socket, int (*)(mnl_socket*)> socket_;
  std::vector<char> buffer_;
  std::uint32_t sequence_ = 0;
};

}  // namespace syngate::sys
