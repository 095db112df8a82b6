#include "net/scene.hpp"

#include <fmt/core.h>

namespace syngate::net {

std::string service(std::uint16_t port, const std::string& backend, const std::string& more) {
  return fmt::format("[[service]]\nname = 'p{0}'\nlisten = ':{0}'\nbackend = '{1}'\n{2}\n", port,
                     backend, more);
}

std::string forward(std::uint16_t port, const std::string& to, const std::string& more) {
  return fmt::format("[[forward]]\nname = 'f{0}'\nlisten = '127.0.0.1:{0}'\nto = '{1}'\n{2}\n",
                     port, to, more);
}

std::string in_both_modes(const std::string& backend, const std::string& more) {
  return service(stateful_port, backend, more) +
         service(stateless_port, backend, always_stateless + more);
}

testing::AssertionResult echoes(const Socket& socket, std::size_t size) {
  const Transfer result = echo_pattern(socket, size);
  return testing::AssertionResult(result == whole(size)) << result << "; " << size << " were due";
}

testing::AssertionResult answers(const Socket& socket) {
  const std::string reply = socket.echo("ping");
  return testing::AssertionResult(reply == "ping") << "the echo was '" << reply << "'";
}

testing::AssertionResult counts(const Namespace& where, const char* name, std::uint64_t least) {
  return testing::AssertionResult(eventually([&] { return where.counter(name) >= least; }))
         << name << " is " << where.counter(name);
}

testing::AssertionResult settles(const Daemon& daemon, const std::string& name,
                                 std::uint64_t value) {
  std::uint64_t last = 0;
  const bool settled = eventually([&] { return (last = daemon.counter(name)) == value; });
  return testing::AssertionResult(settled) << name << " is " << last;
}

}  // namespace syngate::net
