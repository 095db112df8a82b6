// Hosts joined by paths, on one simulated clock. The same seed gives the same packets.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "sim/link.hpp"
#include "sim/machine.hpp"

namespace syngate::sim {

class World {
 public:
  struct Path {
    Link& forth;
    Link& back;

    void set_cut(bool cut) const { forth.impairments.cut = back.impairments.cut = cut; }
  };

  explicit World(std::uint64_t seed) : random_(seed) {}

  /// The host's seed comes from the world's.
  Machine& add_host(MachineConfig config);
  /// Frames between two addresses that have no path vanish.
  Path add_path(const Address& from, const Address& to, const Impairments& impairments = {});

  [[nodiscard]] Instant now() const { return now_; }
  void after(Duration delay, std::function<void()> action);
  /// False if `done` does not hold within `limit`.
  bool run_until(const std::function<bool()>& done, Duration limit);
  void run_for(Duration duration);
  /// A hash of every frame sent and its time.
  [[nodiscard]] std::uint64_t fingerprint() const { return fingerprint_; }

 private:
  struct Route {
    Link link;
    Machine* destination = nullptr;
  };

  void flush(Machine& host);

  Random random_;
  Instant now_ = start_of_time;
  std::vector<std::unique_ptr<Machine>> hosts_;
  std::map<std::pair<Address, Address>, Route> routes_;
  std::multimap<Instant, std::function<void()>> events_;
  std::uint64_t fingerprint_ = 0;
};

}  // namespace syngate::sim
