#include "net/namespace.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sched.h>

#include <algorithm>
#include <cstdlib>
#include <sstream>

#include "net/files.hpp"

namespace syngate::net {
namespace {

sys::Fd this_namespace() {
  return sys::Fd(sys::check(::open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC),
                            "open the network namespace"));
}

sys::Fd new_namespace() {
  const sys::Fd home = this_namespace();
  sys::check(::unshare(CLONE_NEWNET), "make a network namespace", "Run as root.");
  sys::Fd made = this_namespace();
  if (::setns(home.get(), CLONE_NEWNET) < 0) std::abort();
  return made;
}

std::string sysctl_path(std::string_view name) {
  std::string path = fmt::format("/proc/sys/{}", name);
  std::replace(path.begin(), path.end(), '.', '/');
  if (!path.starts_with("/proc/sys/net/")) throw sys::Error(path + " is not a network setting");
  return path;
}

/// /proc/net/snmp and netstat pair a line of names with a line of values, both led by "Group:".
std::optional<std::uint64_t> find_counter(const std::string& table, std::string_view wanted) {
  std::istringstream lines(table);
  for (std::string first, second; std::getline(lines, first) && std::getline(lines, second);) {
    std::istringstream names(first);
    std::istringstream values(second);
    std::string group;
    names >> group;
    values >> group;
    group.pop_back();
    for (std::string name, value; names >> name && values >> value;) {
      if (group + name == wanted) return std::stoull(value);
    }
  }
  return std::nullopt;
}

}  // namespace

Namespace::Visit::Visit(const Namespace& target) : home_(this_namespace()) {
  sys::check(::setns(target.fd(), CLONE_NEWNET), "enter a network namespace");
}

Namespace::Visit::~Visit() {
  if (::setns(home_.get(), CLONE_NEWNET) < 0) std::abort();
}

Namespace::Namespace() : fd_(new_namespace()) {
  set_sysctl("net.ipv4.tcp_fastopen", "3");
  set_sysctl("net.ipv6.conf.default.accept_dad", "0");
  set_sysctl("net.ipv6.conf.default.router_solicitations", "0");
  sh(fmt::format("ip link set lo up alias {}", test_namespace_mark));
}

Namespace Namespace::to_listen_in() { return Namespace(this_namespace()); }

Namespace Namespace::current() {
  Namespace here(this_namespace());
  const auto refuse = [](std::string_view cause) {
    throw sys::Error("use this network namespace", cause, "Only one made for a test will do.");
  };
  if (here.sh("ip -o link show lo").find(fmt::format("alias {}", test_namespace_mark)) ==
      std::string::npos) {
    refuse("it is not marked");
  }
  if (!here.sh("ip -o -d link show up | sed -E '/^1: lo:/d; /link-netns.* veth /d; / (bridge|tun "
               "type tap) /d'")
           .empty()) {
    refuse("it has a device that is no veth end, bridge or tap");
  }
  if (!here.sh("ip -4 route show table all default; ip -6 route show table all default").empty()) {
    refuse("it has a default route");
  }
  return here;
}

std::string Namespace::path() const { return fmt::format("/proc/{}/fd/{}", ::getpid(), fd()); }

Outcome Namespace::exec(const std::vector<std::string>& argv, const Launch& launch) const {
  return Process(*this, argv, launch).wait(patience * 4);
}

std::string Namespace::sh(const std::string& script) const {
  Outcome outcome = exec({"sh", "-ec", script});
  if (outcome.status != 0) {
    throw sys::Error(
        fmt::format("`{}` exited {}:\n{}{}", script, outcome.status, outcome.out, outcome.err));
  }
  return std::move(outcome.out);
}

void Namespace::set_sysctl(std::string_view name, std::string_view value) const {
  run([&] { write_file(sysctl_path(name), value); });
}

std::string Namespace::sysctl(std::string_view name) const {
  std::string value = run([&] { return read_file(sysctl_path(name)); });
  if (value.ends_with('\n')) value.pop_back();
  return value;
}

std::uint64_t Namespace::counter(std::string_view name) const {
  const std::string table = run([] {
    return read_file("/proc/thread-self/net/snmp") + read_file("/proc/thread-self/net/netstat");
  });
  if (const auto value = find_counter(table, name)) return *value;
  throw sys::Error(fmt::format("the kernel has no counter {}", name));
}

}  // namespace syngate::net
