// Hosts joined by paths, on one simulated clock. The same seed gives the same packets.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "sim/host.hpp"
#include "sim/link.hpp"

namespace syngate::sim {

class World {
 public:
  struct Path {
    Link& forth;
    Link& back;

    void set_cut(bool cut) const { forth.impairments.cut = back.impairments.cut = cut; }
  };

  /// With SYNGATE_SIM_TRACE in the environment, every frame is printed as it leaves and arrives.
  explicit World(std::uint64_t seed);

  /// The host's seed comes from the world's.
  Host& add_host(HostConfig config);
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
    Host* destination = nullptr;
  };

  void flush(Host& host);
  void trace(const char* event, const Frame& frame);

  Random random_;
  Instant now_ = start_of_time;
  std::vector<std::unique_ptr<Host>> hosts_;
  std::map<std::pair<Address, Address>, Route> routes_;
  std::multimap<Instant, std::function<void()>> events_;
  std::uint64_t fingerprint_ = 0;
  bool tracing_;
  std::map<Flow, std::uint32_t> starts_;  ///< Initial sequence numbers, for the trace.
};

}  // namespace syngate::sim
