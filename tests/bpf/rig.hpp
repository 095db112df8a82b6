// A shipped gate object in the kernel, run on one frame at a time.
#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/dataplane.hpp"
#include "frames/frames.hpp"
#include "syngate/abi/admission.h"
#include "sys/fd.hpp"

namespace syngate::gate_test {

using frames::Buffer;
using frames::join;
using frames::Segment;
namespace option = frames::option;
using namespace std::chrono_literals;

enum class Build { xdp, xdp_kernel, tc };
enum class Family { v4, v6 };
inline constexpr std::array families{Family::v4, Family::v6};

inline constexpr dataplane::ServiceId web = 3;
inline constexpr std::uint16_t web_port = 443;
/// The first moment of an epoch.
inline constexpr std::chrono::system_clock::time_point epoch_start{72s * 25'000'000};

/// What one run of the gate did. The reason is the one counter that moved.
struct Outcome {
  std::string reason;
  std::vector<std::string> events;
  Buffer frame;  ///< As the gate left it, less any admission.
  std::optional<sg_admission> admission;
  bool by_ring = false;

  [[nodiscard]] Segment reply() const { return frames::parse(frame); }
};

/// The host has 198.18.0.2/24 and 2001:db8::2, and one worker.
class Rig {
 public:
  explicit Rig(Build build = Build::xdp, dataplane::GateSettings settings = small());

  static dataplane::GateSettings small();

  /// Sets `service` as service `web`.
  void serve(const dataplane::Service& service) { gate.set_service(web, service); }
  /// Gives the gate the keys that stem from `secret`, and the time.
  void set_keys(std::uint8_t secret, std::chrono::system_clock::time_point now = epoch_start);

  /// Also checks that exactly one reason was counted, that the action is the reason's, and that
  /// only a reply's frame changed.
  Outcome run(const Buffer& frame);
  Outcome run(const Segment& segment) { return run(frames::build(segment)); }
  /// The stateless SYN-ACK for a SYN. Throws if there is none.
  Segment syn_ack(const Segment& syn);
  /// Only runs it, so any thread may call it. Returns the program's action.
  std::uint32_t send(Buffer& frame) const;

  /// Closes the AF_XDP socket, and gives the worker a ring. At TC that is so from the start.
  void use_ring_alone();
  static constexpr std::uint32_t ring_bytes = 65'536;

  [[nodiscard]] std::uint32_t pending() const { return gate.state(web).pending; }

  const Build build;
  dataplane::Dataplane gate;
  std::unique_ptr<engine::GateTables> worker;
  sys::Fd socket;
  std::unique_ptr<dataplane::GateRing> ring;
  std::optional<int> entry;  ///< A program to run in place of the gate.
  /// The services whose counters run() reads.
  std::vector<std::optional<dataplane::ServiceId>> watched{std::nullopt, web};

 private:
  [[nodiscard]] dataplane::Counters totals() const;
  void check_action(sg_verdict verdict, std::uint32_t action, bool by_ring) const;
};

/// On :443, stateful while calm, with nothing optional.
dataplane::Service calm_service();
/// Always stateless, with Fast Open and MPTCP.
dataplane::Service stateless_service();

/// From 198.18.0.1 or 2001:db8::1 to the service.
Segment syn(Family family = Family::v4, const Buffer& options = option::linux_syn(),
            std::uint16_t port = 40'000);
/// The flow that a segment to the host belongs to.
Flow flow_of(const Segment& segment);
/// The third ACK for a SYN whose SYN-ACK had the sequence number `iss`.
Segment third_ack(const Segment& syn, std::uint32_t iss);

/// The primary key of every secret: 00112233-44556677-8899aabb-ccddeeff as Linux spells it.
inline constexpr dataplane::SipKey fastopen_key{0x33, 0x22, 0x11, 0x00, 0x77, 0x66, 0x55, 0x44,
                                                0xbb, 0xaa, 0x99, 0x88, 0xff, 0xee, 0xdd, 0xcc};
dataplane::GateKeys keys_of(std::uint8_t secret);
/// The server's key in a SYN-ACK's MP_CAPABLE.
std::uint64_t mptcp_key(const Segment& syn_ack);
/// The cookie that Linux gives the client under that key.
Buffer linux_cookie(Family family = Family::v4);
/// A SYN with that cookie and some data.
Segment fastopen_syn(std::uint16_t port = 40'000, Family family = Family::v4);

/// The same from any address, with the cookie that the gate gives it.
Segment fastopen_syn_from(Rig& rig, const std::string& source);

/// Runs each test on the XDP and the TC object.
class BothBuilds : public testing::TestWithParam<Build> {
 protected:
  Rig rig{GetParam()};
};

std::string build_name(const testing::TestParamInfo<Build>& info);

// NOLINTBEGIN(bugprone-macro-parentheses): the argument names a class.
#define SYNGATE_ON_BOTH_BUILDS(suite) \
  class suite : public BothBuilds {}; \
  INSTANTIATE_TEST_SUITE_P(, suite, testing::Values(Build::xdp_kernel, Build::tc), build_name)
// NOLINTEND(bugprone-macro-parentheses)

}  // namespace syngate::gate_test
