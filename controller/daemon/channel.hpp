// Messages between two of syngate's processes: JSON, with named descriptors.
//
// A message is a run of datagrams on a SOCK_SEQPACKET pair. Each starts with '+', or the last with
// '.', and then has a part of the text. The descriptors travel with them, in the order of the
// message's field "descriptors".
#pragma once

#include <chrono>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "daemon/json.hpp"
#include "sys/descriptors.hpp"

namespace syngate::daemon {

struct Message {
  Json body;
  sys::Descriptors descriptors;
};

class Channel {
 public:
  static constexpr std::size_t largest_message = std::size_t{16} << 20;

  /// Throws sys::Error.
  static std::pair<Channel, Channel> pair();
  explicit Channel(sys::Fd socket);

  /// Never waits. False if the peer has gone, or has left too much unread.
  bool send(Json body, const sys::LentDescriptors& descriptors = {}) const;
  /// The next message, if it is whole. Anything that is no message closes the channel.
  std::optional<Message> receive();
  /// Waits for it. None if the channel closes, or if the time runs out.
  std::optional<Message> await(std::chrono::milliseconds limit);

  [[nodiscard]] bool closed() const { return closed_; }
  sys::Fd release() { return std::move(socket_); }
  [[nodiscard]] int fd() const { return socket_.get(); }

 private:
  /// Returns the datagram's first byte, or 0 if there is none.
  char receive_part();

  sys::Fd socket_;
  std::string text_;
  std::vector<sys::Fd> descriptors_;
  bool closed_ = false;
};

}  // namespace syngate::daemon
