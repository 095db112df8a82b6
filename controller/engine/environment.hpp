// What an engine needs from its surroundings. AF_XDP and the simulated network both provide it.
//
// Every call is made on the worker's own thread, on the packet path: none may block or lock.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "syngate/address.hpp"
#include "syngate/stream.hpp"
#include "wire/large_frame.hpp"
#include "wire/link_header.hpp"

namespace syngate::engine {

using ServiceId = std::uint16_t;
using WorkerId = std::uint16_t;

/// Where frames leave.
class Device {
 public:
  virtual ~Device() = default;
  /// Chooses the device for frame() and send().
  virtual void select(wire::DeviceId /*device*/) {}
  /// The device by which the frame came that the engine is being given.
  [[nodiscard]] virtual wire::DeviceId arrival() const { return 0; }
  /// Room for one frame of the MTU plus an Ethernet header with two tags. Empty while the ring is
  /// full. Asking again without send() gives the same room.
  virtual MutableBytes frame() = 0;
  virtual void send(std::size_t length) = 0;
  [[nodiscard]] virtual bool takes_large_frames() const = 0;
  /// Stands in for send() after a frame() that gave room. The bytes need not outlast the call.
  virtual void send_large(const wire::LargeFrame& frame) = 0;
  /// Copies a received frame, admission included, to its owner. False if that ring is full.
  virtual bool hand_over(WorkerId owner, Bytes frame) = 0;
};

enum class FlowRole : std::uint8_t { passive, active };

/// The tables that the workers share with the gate.
class GateTables {
 public:
  virtual ~GateTables() = default;
  /// From now on every segment of `flow`, and every ICMP error about it, reaches the engine.
  /// Also turns a lingering flow back into a live one. False if the table is full, or if another
  /// worker has the flow live.
  virtual bool adopt(const Flow& flow) = 0;
  /// The flow has ended, as in TIME-WAIT: a SYN or a valid cookie is admitted as if the flow were
  /// unknown, and other segments still arrive, without an admission.
  virtual void linger(const Flow& flow) = 0;
  virtual void release(const Flow& flow) = 0;
  /// The worker that adopted the flow. Asked only about flows that this worker does not have.
  virtual std::optional<WorkerId> owner(const Flow& flow) = 0;

  /// False if any worker holds this MPTCP token already, or if the table is full.
  virtual bool claim_token(std::uint32_t token) = 0;
  virtual void release_token(std::uint32_t token) = 0;
  virtual std::optional<WorkerId> token_owner(std::uint32_t token) = 0;

  /// This worker's count of stateful handshakes in progress, for `syn_cookies = "auto"`.
  virtual void set_half_open(ServiceId service, std::uint32_t count) = 0;
};

struct NextHop {
  /// `rejected` is by a route such as a blackhole, and only for a passive flow.
  enum class State : std::uint8_t { ready, resolving, unreachable, rejected };
  State state = State::unreachable;
  wire::LinkHeader link;       ///< If it is ready.
  std::uint16_t mtu = 0xffff;  ///< The route's.
  std::uint16_t mss = 0xffff;  ///< The most that the route lets us announce.
};

/// Whether a missing or stale neighbour is looked for. generation() then changes.
enum class Solicit : std::uint8_t { no, within_limit, yes };

/// The host's addresses, routes, neighbours and ports.
class Network {
 public:
  virtual ~Network() = default;
  /// Changes whenever any answer below may have changed.
  [[nodiscard]] virtual std::uint32_t generation() const = 0;
  /// Of that device. A VLAN may have a smaller MTU than its interface.
  [[nodiscard]] virtual std::uint16_t mtu(const wire::LinkHeader& link) const = 0;
  [[nodiscard]] virtual bool has_address(const Address& local) const = 0;
  virtual std::optional<Address> source_for(const Address& remote) = 0;
  /// `back` is the way that a passive flow's frames have taken so far. An active flow has none, and
  /// keeps to the served interfaces.
  virtual NextHop next_hop(const Flow& flow, const wire::LinkHeader* back, Solicit solicit) = 0;
  /// A source port that the kernel will not use until it is returned.
  virtual std::optional<std::uint16_t> lease_port(const Address& local) = 0;
  virtual void return_port(const Endpoint& local) = 0;
  /// This worker holds more than its share of the ports, and should free one before it asks.
  [[nodiscard]] virtual bool ports_scarce() const { return false; }
};

/// What a Fast Open client knows of one server address (RFC 7413 4.1.3).
struct CachedCookie {
  std::array<std::uint8_t, 16> cookie{};
  std::uint8_t length = 0;    ///< 0: no cookie yet.
  bool experimental = false;  ///< Use option kind 254.
  std::uint16_t mss = 0;      ///< 0: unknown.
  Duration rtt{};             ///< 0: unknown.
};

enum class FastOpenFailure : std::uint8_t { data_not_acknowledged, icmp, silence, no_cookie };

/// The client's cookie cache. Used once or twice for each outgoing Fast Open connection.
class CookieCache {
 public:
  virtual ~CookieCache() = default;
  virtual std::optional<CachedCookie> find(const Address& local, const Address& remote) = 0;
  virtual void store(const Address& local, const Address& remote, const CachedCookie& entry) = 0;
  /// Negative caching, by path and port (4.1.3.1). Each failure in a row blocks for longer.
  virtual bool blocked(const Address& local, const Endpoint& remote) = 0;
  virtual void note_failure(const Address& local, const Endpoint& remote, FastOpenFailure why) = 0;
  virtual void note_success(const Address& local, const Endpoint& remote) = 0;
};

struct Environment {
  Device& device;
  GateTables& gate;
  Network& network;
  CookieCache& cookies;
};

}  // namespace syngate::engine
