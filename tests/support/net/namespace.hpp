// Network namespaces without a name: the kernel removes one when its last user ends.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "net/process.hpp"
#include "sys/error.hpp"
#include "sys/fd.hpp"

namespace syngate::net {

/// The alias of `lo` in every namespace made for a test. The load generator demands it.
inline constexpr std::string_view test_namespace_mark = "syngate-test";

/// Starts with `lo` up, Fast Open allowed both ways, and no duplicate address detection.
class Namespace {
 public:
  /// Keeps the calling thread inside. Sockets and threads made meanwhile stay there for good.
  class Visit {
   public:
    explicit Visit(const Namespace& target);
    Visit(const Visit&) = delete;
    Visit& operator=(const Visit&) = delete;
    ~Visit();

   private:
    sys::Fd home_;
  };

  Namespace();
  /// The namespace that the caller is in. Throws unless a test made it: it must carry the mark,
  /// and have no default route and no device but `lo`, veth ends, bridges and guests' taps.
  static Namespace current();
  /// The caller's too, unchecked, for a server in a guest.
  static Namespace to_listen_in();

  [[nodiscard]] int fd() const { return fd_.get(); }
  /// For `ip link set DEVICE netns PATH` and `nsenter --net=PATH`.
  [[nodiscard]] std::string path() const;

  /// Calls `work` on this thread, inside the namespace.
  template <typename Work>
  decltype(auto) run(Work&& work) const {
    const Visit visit(*this);
    return std::forward<Work>(work)();
  }
  /// Runs a program to its end.
  [[nodiscard]] Outcome exec(const std::vector<std::string>& argv, const Launch& launch = {}) const;
  /// Runs `sh -e` and returns the output. Throws, with the error output, unless it exits 0.
  std::string sh(const std::string& script) const;

  /// `name` is like "net.ipv4.tcp_syncookies".
  void set_sysctl(std::string_view name, std::string_view value) const;
  [[nodiscard]] std::string sysctl(std::string_view name) const;
  /// A kernel counter as nstat names it, such as "TcpExtTCPFastOpenActive" or
  /// "MPTcpExtMPJoinAckRx". Throws for an unknown name.
  [[nodiscard]] std::uint64_t counter(std::string_view name) const;

 private:
  explicit Namespace(sys::Fd fd) : fd_(std::move(fd)) {}

  sys::Fd fd_;
};

}  // namespace syngate::net
