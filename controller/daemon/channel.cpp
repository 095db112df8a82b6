#include "daemon/channel.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <span>

#include "sys/error.hpp"

namespace syngate::daemon {
namespace {

constexpr std::size_t part_bytes = 32'768;
constexpr std::size_t part_descriptors = 200;

struct alignas(cmsghdr) Rights {
  std::array<char, CMSG_SPACE(part_descriptors * sizeof(int))> bytes{};
};

bool send_part(int socket, std::string part, std::span<const int> descriptors) {
  iovec piece{part.data(), part.size()};
  msghdr message{.msg_iov = &piece, .msg_iovlen = 1};
  Rights rights;
  if (!descriptors.empty()) {
    message.msg_control = &rights;
    message.msg_controllen = CMSG_SPACE(descriptors.size_bytes());
    cmsghdr* const header = CMSG_FIRSTHDR(&message);
    *header = {.cmsg_len = CMSG_LEN(descriptors.size_bytes()),
               .cmsg_level = SOL_SOCKET,
               .cmsg_type = SCM_RIGHTS};
    std::memcpy(CMSG_DATA(header), descriptors.data(), descriptors.size_bytes());
  }
  return ::sendmsg(socket, &message, MSG_NOSIGNAL | MSG_DONTWAIT) >= 0;
}

}  // namespace

std::pair<Channel, Channel> Channel::pair() {
  std::array<int, 2> ends{};
  sys::check(::socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()),
             "open a channel between processes");
  return {Channel(sys::Fd(ends[0])), Channel(sys::Fd(ends[1]))};
}

Channel::Channel(sys::Fd socket) : socket_(std::move(socket)) {
  constexpr int room = largest_message;
  ::setsockopt(fd(), SOL_SOCKET, SO_SNDBUFFORCE, &room, sizeof room);
}

bool Channel::send(Json body, const sys::LentDescriptors& descriptors) const {
  std::vector<int> numbers;
  Json& names = body["descriptors"] = Json::array();
  for (const auto& [name, number] : descriptors) {
    names.push_back(name);
    numbers.push_back(number);
  }
  const std::string line = to_line(body);
  std::string_view text = line;
  std::span<const int> rest = numbers;
  while (!text.empty() || !rest.empty()) {
    const std::string_view part = text.substr(0, part_bytes);
    const auto some = rest.first(std::min(rest.size(), part_descriptors));
    text.remove_prefix(part.size());
    rest = rest.subspan(some.size());
    const char mark = text.empty() && rest.empty() ? '.' : '+';
    if (!send_part(fd(), mark + std::string(part), some)) return false;
  }
  return true;
}

char Channel::receive_part() {
  std::string part(1 + part_bytes, '\0');
  iovec piece{part.data(), part.size()};
  Rights rights;
  msghdr message{
      .msg_iov = &piece, .msg_iovlen = 1, .msg_control = &rights, .msg_controllen = sizeof rights};
  ssize_t count = 0;
  // A peer that has left a message unread is reported once as a reset, ahead of its own last ones.
  do {
    count = ::recvmsg(fd(), &message, MSG_CMSG_CLOEXEC | MSG_DONTWAIT);
  } while (count < 0 && errno == ECONNRESET);
  if (count < 0 && errno == EAGAIN) return 0;
  const cmsghdr* const header = count > 0 ? CMSG_FIRSTHDR(&message) : nullptr;
  if (header != nullptr && header->cmsg_type == SCM_RIGHTS) {
    std::vector<int> numbers((header->cmsg_len - CMSG_LEN(0)) / sizeof(int));
    std::memcpy(numbers.data(), CMSG_DATA(header), numbers.size() * sizeof(int));
    for (const int number : numbers) descriptors_.emplace_back(number);
  }
  closed_ = count <= 0 || (part[0] != '+' && part[0] != '.') || text_.size() > largest_message;
  if (closed_) return 0;
  text_.append(part, 1, static_cast<std::size_t>(count) - 1);
  return part[0];
}

std::optional<Message> Channel::receive() {
  for (char mark = '+'; mark != '.';) {
    mark = closed_ ? '\0' : receive_part();
    if (mark == 0) return std::nullopt;
  }
  Message message{Json::parse(std::exchange(text_, {}), nullptr, false)};
  std::vector<sys::Fd> descriptors = std::exchange(descriptors_, {});
  const Json names = message.body.is_object() ? message.body.value("descriptors", Json()) : Json();
  closed_ = !names.is_array() || names.size() != descriptors.size() ||
            !std::ranges::all_of(names, &Json::is_string);
  if (closed_) return std::nullopt;
  for (std::size_t i = 0; i < names.size(); ++i) {
    message.descriptors[names[i].get<std::string>()] = std::move(descriptors[i]);
  }
  return message;
}

std::optional<Message> Channel::await(std::chrono::milliseconds limit) {
  using Steady = std::chrono::steady_clock;
  for (const auto deadline = Steady::now() + limit;;) {
    if (auto message = receive()) return message;
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Steady::now());
    if (closed_ || left.count() <= 0) return std::nullopt;
    pollfd readable{fd(), POLLIN, 0};
    ::poll(&readable, 1, static_cast<int>(left.count()));
  }
}

}  // namespace syngate::daemon
