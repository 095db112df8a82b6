#include "net/features.hpp"

#include <fmt/core.h>
#include <netinet/in.h>
#include <sys/utsname.h>

#include <cstdlib>
#include <filesystem>
#include <sstream>

#include "net/files.hpp"
#include "net/socket.hpp"

namespace syngate::net {
namespace {

std::pair<unsigned, unsigned> kernel_version() {
  utsname system{};
  ::uname(&system);
  std::pair<unsigned, unsigned> version;
  char dot = 0;
  std::istringstream(system.release) >> version.first >> dot >> version.second;
  return version;
}

bool mptcp_socket_takes(int option, int value) {
  const sys::Fd socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, IPPROTO_MPTCP));
  return ::setsockopt(socket.get(), IPPROTO_TCP, option, &value, sizeof value) == 0;
}

bool btf_names(const std::string& name) {
  return read_file("/sys/kernel/btf/vmlinux").find('\0' + name + '\0') != std::string::npos;
}

}  // namespace

const Feature mptcp_fastopen_server{"Fast Open on MPTCP listeners", 6, 2,
                                    [] { return mptcp_socket_takes(TCP_FASTOPEN, 1); }};

const Feature mptcp_maxseg{"TCP_MAXSEG on MPTCP sockets", 6, 17,
                           [] { return mptcp_socket_takes(TCP_MAXSEG, 1300); }};

const Feature foreign_cookies{"bpf_sk_assign_tcp_reqsk", 6, 9,
                              [] { return btf_names("bpf_sk_assign_tcp_reqsk"); }};

const Feature mptcp_close_timeout{
    "net.mptcp.close_timeout", 6, 7,
    [] { return std::filesystem::exists("/proc/sys/net/mptcp/close_timeout"); }};

const Feature multi_buffer_af_xdp{"multi-buffer AF_XDP", 6, 6,
                                  [] { return btf_names("xdp_zc_max_segs"); }};

bool has(const Feature& feature) {
  if (feature.probe()) return true;
  if (std::getenv("SYNGATE_EVERY_TEST") != nullptr ||
      kernel_version() >= std::pair(feature.major, feature.minor)) {
    throw sys::Error(
        fmt::format("this kernel lacks {}, and no test may be left out", feature.name));
  }
  return false;
}

}  // namespace syngate::net
