#include "sim/pair.hpp"

#include <algorithm>
#include <array>

namespace syngate::sim {
namespace {

constexpr std::uint16_t pair_port = 443;

Address address_on(unsigned network, const char* host) {
  constexpr std::array<const char*, network_count> prefixes{"192.0.2.", "198.51.100.",
                                                            "2001:db8:2::", "2001:db8:3::"};
  return frames::address(std::string{prefixes.at(network)} + host);
}

MachineConfig host_on_every_network(Address (*address)(unsigned), const Pair::Config& config) {
  MachineConfig host{{}, config.workers, config.limits};
  for (unsigned network = 0; network < network_count; ++network) {
    host.addresses.push_back(address(network));
  }
  return host;
}

std::string trouble_of(const char* side, const Talker* talker, const Script& script) {
  const std::string prefix = std::string{side} + ": ";
  if (talker == nullptr) return prefix + "never accepted; ";
  if (!talker->fault().empty()) return prefix + talker->fault() + "; ";
  if (talker->finished()) return {};
  return prefix + "open, said " + std::to_string(talker->said()) + " of " +
         std::to_string(script.says.length) + ", heard " + std::to_string(talker->heard()) +
         " of " + std::to_string(script.hears.length) + "; ";
}

}  // namespace

Address client_address(unsigned network) { return address_on(network, "1"); }
Address server_address(unsigned network) { return address_on(network, "2"); }

Conversation Conversation::of(std::size_t request, std::size_t reply, std::uint64_t seed) {
  const Speech up{request, 2 * seed};
  const Speech down{reply, 2 * seed + 1};
  return {{up, down}, {down, up}};
}

bool Conversation::finished() const {
  return client->finished() && (server ? server->finished() : !client->fault().empty());
}

Pair::Pair(std::uint64_t seed, const Config& config)
    : world(seed),
      client(world.add_host(host_on_every_network(client_address, config))),
      server(world.add_host(host_on_every_network(server_address, config))) {}

World::Path Pair::add_path(unsigned network, const Impairments& impairments) {
  return world.add_path(client_address(network), server_address(network), impairments);
}

void Pair::listen(const ListenOptions& options) { server.listen(pair_port, options, *this); }

Conversation& Pair::start(Conversation conversation, ConnectOptions options, unsigned network,
                          engine::WorkerId worker) {
  Conversation& started = conversations_.emplace_back(std::move(conversation));
  options.source = client_address(network);
  StreamPtr stream =
      client.engine(worker).connect(0, {server_address(network), pair_port}, options);
  by_client_[stream->facts().flow.local] = &started;
  started.client = std::make_unique<Talker>(std::move(stream), started.client_script);
  return started;
}

void Pair::on_accept(StreamPtr stream) {
  const auto found = by_client_.find(stream->facts().flow.remote);
  if (found == by_client_.end() || found->second->server) {
    faults_ += "server: accepted a connection that was not made, or one twice; ";
    return;
  }
  found->second->server = std::make_unique<Talker>(std::move(stream), found->second->server_script);
}

std::string Pair::finish(Duration limit) {
  world.run_until([this] { return std::ranges::all_of(conversations_, &Conversation::finished); },
                  limit);
  std::string text = faults_;
  for (const Conversation& one : conversations_) {
    text += trouble_of("client", one.client.get(), one.client_script);
    text += trouble_of("server", one.server.get(), one.server_script);
  }
  return text;
}

std::string Pair::wind_up() {
  world.run_for(std::chrono::seconds{30});
  by_client_.clear();
  conversations_.clear();
  world.run_for(std::chrono::hours{48});
  const auto of = [](const char* side, const std::string& text) {
    return text.empty() ? text : side + text;
  };
  return faults_ + of("client holds ", client.leftovers()) +
         of("server holds ", server.leftovers());
}

}  // namespace syngate::sim
