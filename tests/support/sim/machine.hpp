// A machine that runs syngate: a gate, and a real engine for each worker.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "engine/engine.hpp"
#include "sim/fakes.hpp"
#include "sim/gate.hpp"
#include "sim/trace.hpp"

namespace syngate::sim {

struct MachineConfig {
  std::vector<Address> addresses;
  engine::WorkerId workers = 1;
  engine::Limits limits;
  std::uint64_t seed = 1;
};

class Machine {
 public:
  explicit Machine(const MachineConfig& config, Instant now = start_of_time);
  Machine(const Machine&) = delete;
  Machine& operator=(const Machine&) = delete;
  ~Machine();

  /// Configures the gate and every worker. The port is also the service's id.
  void listen(std::uint16_t port, const ListenOptions& options, Acceptor& acceptor);

  /// A frame arrives on the queue that its flow hashes to, and meets the gate.
  void receive(Bytes frame, Instant now);
  void receive_on(engine::WorkerId queue, Bytes frame, Instant now);
  void set_time(Instant now);
  /// Runs the workers until none has work due. Throws
  /// std::runtime_error if an engine stays due without end, which would spin a real worker.
  void advance(Instant now);
  [[nodiscard]] Instant deadline() const;
  std::vector<Frame> take_sent(Instant now);

  [[nodiscard]] engine::Engine& engine(engine::WorkerId worker = 0);
  /// Summed over the workers.
  [[nodiscard]] std::uint64_t count(tcp::Counter counter) const;
  [[nodiscard]] engine::Usage usage() const;
  /// Names what is still held, and every broken contract. Empty for a host that is as new.
  [[nodiscard]] std::string leftovers() const;

  Violations violations;
  Tables tables;
  Rings rings;
  FakeNetwork network;
  FakeCookieCache cookies;
  Gate gate;

 private:
  struct Worker;

  std::vector<std::unique_ptr<Worker>> workers_;
  Trace trace_;
  int hasty_turns_ = 0;
};

}  // namespace syngate::sim
