// The gate, loaded into the kernel, and all that the controller tells it or asks of it.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/attachment.hpp"
#include "dataplane/counters.hpp"
#include "dataplane/gate_ring.hpp"
#include "dataplane/generations.hpp"
#include "dataplane/keys.hpp"
#include "dataplane/placement.hpp"
#include "dataplane/service.hpp"
#include "dataplane/trace.hpp"
#include "engine/environment.hpp"
#include "syngate/abi/limits.h"

namespace syngate::sys {
struct NetworkSnapshot;
}

namespace syngate::dataplane {

class BpfObject;

struct GateSettings {
  AttachMode mode = AttachMode::automatic;
  bool kernel_backend = true;  ///< False leaves its programs out, and loads sooner.
  /// These size the table of flows and tokens, which all workers share. More workers may use it.
  unsigned workers = 1;
  std::size_t connections = 262'144;  ///< For each worker.
  std::size_t time_wait = 65'536;     ///< For each worker.
  /// Fast Open requests that are remembered, pending or ended.
  std::uint32_t handshakes = 65'536;
  std::string state_dir;  ///< Where changes to devices are recorded. Empty: nowhere.
  /// With it, the gate starts in Phase::preparing, and takes the descriptors that it needs.
  std::shared_ptr<Inheritance> inheritance;
};

/// Where the gate runs for an interface.
struct InterfaceState {
  sys::Link link;
  AttachMode mode = AttachMode::automatic;
  std::vector<sys::Link> hooks;
  std::optional<Obstacle> fallback;    ///< Why it is at TC, unless that was asked for.
  std::optional<SocketTerms> sockets;  ///< None if AF_XDP cannot be used.
  unsigned workers = 1;                ///< As many as suited it when the gate was attached.
  bool present = true;                 ///< False while the device is gone.
};

/// Any thread may call any function. Failures throw sys::Error.
class Dataplane {
 public:
  /// Loads the gate, with random keys and no service. Needs CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN.
  explicit Dataplane(const GateSettings& settings);
  Dataplane(const Dataplane&) = delete;
  Dataplane& operator=(const Dataplane&) = delete;
  /// Detaches. Traces and worker tables must have gone before.
  ~Dataplane();

  /// Adds an interface of the caller's network namespace. They are numbered in this order.
  void attach(const std::string& interface);
  /// The mode in use on the first interface, once attached.
  [[nodiscard]] AttachMode mode() const;
  /// The first, once attached.
  [[nodiscard]] InterfaceState interface() const { return interfaces().at(0); }
  [[nodiscard]] std::vector<InterfaceState> interfaces() const;
  /// 0 for one that is gone.
  [[nodiscard]] std::vector<int> interface_indices() const;
  /// Why kernel services cannot run on this kernel. Empty if they can.
  [[nodiscard]] std::string kernel_backend_obstacle() const;

  /// Reads the interfaces' addresses and devices, and moves the gate if those need it. It leaves an
  /// interface that is gone, and attaches again once a device has that name. Call it when they
  /// change.
  void refresh_host();
  /// For a gate that is not attached.
  void set_host(const HostFacts& host);
  /// Has replies follow these routes and neighbours. Until then they go back to the sender.
  void follow_network(const sys::NetworkSnapshot& network);
  /// The host accepts more addresses than HostFacts lists, such as a whole prefix.
  [[nodiscard]] bool has_unlisted_addresses() const;
  /// The gate looks into the IPIP, IP6IP6 and GRE packets of these sources.
  void set_tunnel_senders(const std::vector<Prefix>& senders);
  /// None serves the VLAN devices that rest on the interface.
  void set_vlans(const std::optional<Vlans>& ids);

  /// Replaces the services. One that keeps its id keeps its counters, slots and state, and misses
  /// no frame. Flows of a removed one still reach their workers. A refusal changes nothing.
  void set_services(const Services& services);
  void set_service(ServiceId id, const Service& service);
  void remove_service(ServiceId id);
  void set_pending_limit(ServiceId id, std::uint32_t limit);
  /// While it is on, the SYNs of new connections get a reset. It outlasts set_services().
  void set_refusing(ServiceId id, bool on);
  void set_uto(ServiceId id, const std::optional<UtoPolicy>& policy);
  /// What the policy map holds for a service or a forward.
  [[nodiscard]] std::optional<UtoPolicy> uto(ServiceId id) const;

  /// Switches all keys at once, and sets the cookies' clock to `now`. Call it at least every 30 s
  /// and after a step of the wall clock. Cookies expire on time without it, but a fleet drifts.
  void set_keys(const GateKeys& keys, std::chrono::system_clock::time_point now);

  /// Sends a queue's frames to an AF_XDP socket until that is closed.
  void set_socket(unsigned queue, int socket, InterfaceId id = 0);
  /// Sends them to the rings instead.
  void clear_socket(unsigned queue, InterfaceId id);
  /// Frames that are longer than this with an admission go through the rings.
  void set_socket_limit(std::uint32_t frame_bytes, InterfaceId id = 0);
  /// Frames lie in the workers' memory from now on, so a reply must not move its head.
  void set_zero_copy(bool on, InterfaceId id = 0);
  /// Gives a worker a new ring. New flows are spread over all workers up to the last that has one.
  std::unique_ptr<GateRing> open_ring(engine::WorkerId worker, std::uint32_t bytes);
  /// For one worker's thread, which must release what it holds before this goes.
  std::unique_ptr<engine::GateTables> worker_tables(engine::WorkerId worker);

  /// A service's counters, or those of the frames that belong to none.
  [[nodiscard]] Counters counters(std::optional<ServiceId> id) const;
  [[nodiscard]] ServiceState state(ServiceId id) const;
  /// Entries in the table of flows and tokens.
  [[nodiscard]] std::size_t flow_entries() const;
  std::unique_ptr<Trace> trace(const TraceFilter& filter);

  /// The next step of a hand-over. Entering Phase::switching swaps the gate.
  void enter(Phase phase);
  /// Adds the descriptors of an Inheritance, and returns its `queues_for_xdp`.
  std::map<std::string, unsigned> lend(sys::LentDescriptors& to);
  Generations& generations();
  /// What earlier gates have counted for a service.
  void carry_counters(ServiceId id, const Counters& earlier);

  /// Descriptors that stay this object's, for running the programs on given frames and for
  /// statistics.
  [[nodiscard]] int program() const;
  [[nodiscard]] int map(const char* name) const;
  /// For programs that share their maps. The second throws if kernel services cannot run.
  [[nodiscard]] const BpfObject& gate_object() const;
  [[nodiscard]] const BpfObject& handoff_object() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace syngate::dataplane
