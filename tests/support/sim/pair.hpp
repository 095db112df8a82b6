// A client host and a server host in a world, and the conversations between them.
#pragma once

#include <deque>
#include <memory>
#include <string>

#include "sim/talker.hpp"
#include "sim/world.hpp"

namespace syngate::sim {

/// Both hosts have an address on each of the networks 0 and 1 (IPv4) and 2 and 3 (IPv6).
inline constexpr unsigned network_count = 4;
Address client_address(unsigned network);
Address server_address(unsigned network);

struct Conversation {
  Script client_script;
  Script server_script;
  std::unique_ptr<Talker> client;
  std::unique_ptr<Talker> server;  ///< Null until the server has accepted.

  /// The client says `request` bytes, and the server `reply` bytes.
  static Conversation of(std::size_t request, std::size_t reply, std::uint64_t seed = 1);
  [[nodiscard]] bool finished() const;
};

class Pair : private Acceptor {
 public:
  struct Config {
    engine::WorkerId workers = 1;
    engine::Limits limits;
  };

  Pair(std::uint64_t seed, const Config& config);
  explicit Pair(std::uint64_t seed = 1) : Pair(seed, Config{}) {}

  World::Path add_path(unsigned network, const Impairments& impairments = {});
  void listen(const ListenOptions& options = {});
  Conversation& start(Conversation conversation, ConnectOptions options = {}, unsigned network = 0,
                      engine::WorkerId worker = 0);

  /// Runs until every conversation has finished. Returns the faults, or what is still open.
  std::string finish(Duration limit = std::chrono::hours{1});
  /// Drops every stream, lets the timers run out, and returns what either host still holds.
  std::string wind_up();

  World world;
  Machine& client;
  Machine& server;

 private:
  void on_accept(StreamPtr stream) override;

  std::deque<Conversation> conversations_;
  std::map<Endpoint, Conversation*> by_client_;
  std::string faults_;
};

}  // namespace syngate::sim
