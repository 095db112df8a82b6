#include "cli/client.hpp"

#include <sys/socket.h>

#include <array>
#include <cstring>
#include <nlohmann/json.hpp>

#include "sys/error.hpp"

namespace syngate::cli {
namespace {

constexpr std::string_view hear_daemon = "get the daemon's answer";

void set_time_limit(int socket, time_t seconds) {
  const timeval limit{seconds, 0};
  for (const int direction : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    sys::check(setsockopt(socket, SOL_SOCKET, direction, &limit, sizeof limit), "set a time limit");
  }
}

}  // namespace

std::optional<Exchange> Exchange::try_open(const std::string& run_dir, const std::string& name) {
  const daemon::ControlAddress address(run_dir, name);
  sys::Fd socket(sys::check(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "open a socket"));
  set_time_limit(socket.get(), 30);
  if (::connect(socket.get(), address.get().get(), address.get().size()) == 0) {
    return Exchange(std::move(socket));
  }
  const int cause = errno;
  if (cause == ENOENT || cause == ECONNREFUSED) return std::nullopt;
  throw sys::Error("reach the daemon at " + daemon::control_path(run_dir), cause,
                   cause == EACCES ? "Run as root." : "");
}

Exchange Exchange::open(const std::string& run_dir) {
  if (auto exchange = try_open(run_dir)) return std::move(*exchange);
  throw sys::Error("reach the daemon at " + daemon::control_path(run_dir), "it is not running",
                   "Start it with `syngate run`, or name its file with -c FILE.");
}

void Exchange::send(const daemon::Call& call, int descriptor) {
  std::string line = daemon::encode(call);
  if (line.size() > daemon::max_request_size) throw config::Error("the arguments are too long");
  iovec piece{line.data(), line.size()};
  msghdr message{.msg_iov = &piece, .msg_iovlen = 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  if (descriptor >= 0) {
    message.msg_control = control.data();
    message.msg_controllen = control.size();
    cmsghdr* const header = CMSG_FIRSTHDR(&message);
    *header = {
        .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    std::memcpy(CMSG_DATA(header), &descriptor, sizeof descriptor);
  }
  // A request is far smaller than an empty socket's buffer, so it is never sent in part.
  sys::check(::sendmsg(socket_.get(), &message, MSG_NOSIGNAL), "send the daemon a request");
}

void Exchange::wait_forever() { set_time_limit(socket_.get(), 0); }

std::optional<daemon::Json> Exchange::next() {
  std::size_t end = input_.find('\n');
  while (end == std::string::npos) {
    std::array<char, 65536> block;
    const ssize_t count = ::recv(socket_.get(), block.data(), block.size(), 0);
    if (count < 0 && errno == EINTR) continue;  // As after Ctrl-Z, on a socket with a time limit.
    if (count < 0 && errno == EAGAIN) throw sys::Error(hear_daemon, ETIMEDOUT);
    if (sys::check(count, hear_daemon) == 0) return std::nullopt;
    const std::size_t searched = input_.size();
    input_.append(block.data(), static_cast<std::size_t>(count));
    end = input_.find('\n', searched);
  }
  daemon::Json answer = daemon::Json::parse(std::string_view(input_).substr(0, end));
  input_.erase(0, end + 1);
  if (!answer.contains("error")) return std::move(answer.at("result"));
  const auto text = answer.at("error").get<std::string>();
  if (answer.at("exit") == 2) throw config::Error(text);
  if (answer.at("exit") == 3) throw sys::Unsupported(text);
  throw sys::Error(text);
}

daemon::Json Exchange::result() {
  if (auto value = next()) return std::move(*value);
  throw sys::Error(hear_daemon, "it has stopped");
}

daemon::Json ask(const std::string& run_dir, const daemon::Call& call) {
  Exchange exchange = Exchange::open(run_dir);
  exchange.send(call);
  return exchange.result();
}

}  // namespace syngate::cli
