// The inside of an Engine: its tables, and the turn that serves its connections.
//
// core_input.cpp finds or opens the connection for a frame; core.cpp has the rest.
#pragma once

#include <map>
#include <unordered_map>

#include "engine/agenda.hpp"
#include "engine/closed_flows.hpp"
#include "engine/connection.hpp"
#include "engine/secrets.hpp"
#include "engine/timeout_budget.hpp"
#include "syngate/abi/admission.h"

namespace syngate::engine {

inline constexpr Duration join_timeout = std::chrono::seconds(15);

class Core {
 public:
  Core(const Settings& settings, const Environment& environment, Instant now);
  Core(const Core&) = delete;
  Core& operator=(const Core&) = delete;
  ~Core();

  // For Engine.
  void listen(ServiceId service, const ListenOptions& options, Acceptor& acceptor);
  void unlisten(ServiceId service);
  StreamPtr connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options);
  void set_uto(const UtoPolicies& policies);
  void abort_all();
  void free_spare_memory();
  void set_time(Instant now) { context_.now = std::max(context_.now, now); }
  void receive(Bytes frame);
  void advance();
  [[nodiscard]] Instant deadline() const;
  [[nodiscard]] Usage usage() const;
  [[nodiscard]] std::vector<ConnectionReport> connections(std::size_t most) const;

  // For connections.
  tcp::Context& context() { return context_; }
  [[nodiscard]] const Environment& environment() const { return environment_; }
  Secrets& secrets() { return secrets_; }
  TimeoutBudget& timeout_budget() { return timeout_budget_; }
  [[nodiscard]] std::chrono::seconds affordable_timeout(std::chrono::seconds wanted) const {
    return TimeoutBudget::affordable(wanted, connection_count_, limits_.connections);
  }
  [[nodiscard]] Acceptor* acceptor(ServiceId service) const;
  [[nodiscard]] bool device_full() const { return environment_.device.frame().empty(); }
  void wake(Connection& connection) { agenda_.wake(connection); }
  /// Leases a port and adopts the flow.
  std::optional<Flow> open_flow(const Address& local, const Endpoint& remote);
  void insert(Leg& leg);
  void retire(Leg& leg);
  void set_pending(Leg& leg, Leg::Pending pending);
  void release_token(std::uint32_t token);
  bool withdrawn(const Address& local);

 private:
  struct Listener {
    ListenOptions options;
    Acceptor* acceptor = nullptr;
    std::uint32_t half_open = 0;
  };
  struct WatchedAddress {
    bool seen = false;
    bool present = false;
  };

  // core_input.cpp
  void receive_segment(const wire::Segment& segment, const sg_admission* admission, Bytes frame);
  void receive_error(const wire::IcmpError& error, Bytes frame);
  bool hand_over(std::optional<WorkerId> owner, Bytes frame);
  void open(const wire::Segment& syn, const sg_admission& admission,
            const std::optional<tcp::Remains>& reopened);
  void keep_time_wait(const Flow& flow, const tcp::Remains& remains);
  void refuse(const wire::Segment& segment, const sg_admission& admission,
              const wire::OptionWriter& options = {});
  Connection* admit(const wire::Segment& segment, const sg_admission& admission);
  mptcp::Session* offer_mptcp(Connection& connection, const sg_admission& admission);
  void open_from_syn(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss);
  void open_from_cookie(const wire::Segment& segment, const sg_admission& admission);
  void open_join(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss);

  // core.cpp
  Connection& make_connection(ServiceId service, const StreamOptions& options, const Flow& flow,
                              FlowRole role);
  void destroy(Connection& connection);
  void displace_silent();
  void follow_network();
  void serve(Connection& connection);
  [[nodiscard]] bool memory_returned() const;

  Limits limits_;
  WorkerId worker_;
  Environment environment_;
  tcp::Context context_;
  Secrets secrets_;
  Responder responder_;
  FlowTable<Leg> legs_;
  ClosedFlows closed_;
  TimeoutBudget timeout_budget_;
  Agenda agenda_;
  ConnectionList<&Connection::all_hook> all_;           ///< The oldest first.
  decltype(all_)::iterator maybe_silent_ = all_.end();  ///< None before this one is silent.
  std::vector<Listener> listeners_;                     ///< By service.
  std::unordered_map<std::uint32_t, Connection*> tokens_;
  std::map<Address, WatchedAddress> addresses_;  ///< Local ones that MPTCP uses.
  std::size_t connection_count_ = 0;
  std::size_t half_open_ = 0;
  std::size_t half_open_fastopen_ = 0;
  std::size_t half_open_joins_ = 0;
  std::size_t starved_at_bytes_ = 0;
  std::uint32_t generation_;
};

}  // namespace syngate::engine
