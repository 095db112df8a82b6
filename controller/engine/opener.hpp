// Opens connections: those that the gate has admitted, and the application's own.
#pragma once

#include "engine/connection_table.hpp"
#include "syngate/abi/admission.h"

namespace syngate::engine {

/// The gate's verdict in front of a frame, if there is one.
std::optional<sg_admission> admission_of(Bytes frame);
/// Whether the segment is the opening that the verdict speaks of. The gate does not verify the
/// checksum, so its verdict is compared with the verified segment.
bool is_opening(const sg_admission& admission, const wire::Segment& segment);

class Opener {
 public:
  Opener(Resources& resources, ConnectionTable& connections)
      : resources_(resources), connections_(connections) {}

  /// As Engine::connect().
  StreamPtr connect(ServiceId id, const Endpoint& remote, const ConnectOptions& options);
  /// is_opening() must hold, and the flow must be free. `reopened` is the TIME-WAIT that the
  /// segment has ended.
  void accept(const wire::Segment& segment, const sg_admission& admission,
              const std::optional<tcp::FinalState>& reopened);
  /// Answers with a reset, within the rate limit.
  void refuse(const wire::Segment& segment, const sg_admission& admission,
              const wire::OptionWriter& options = {});

 private:
  Connection* admit(const wire::Segment& segment, const sg_admission& admission);
  mptcp::MptcpSession* offer_mptcp(Connection& connection, const sg_admission& admission);
  void accept_syn(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss);
  void accept_cookie(const wire::Segment& segment, const sg_admission& admission);
  void accept_join(const wire::Segment& syn, const sg_admission& admission, wire::Seq iss);
  void count(tcp::Counter counter) { resources_.context.count(counter); }

  Resources& resources_;
  ConnectionTable& connections_;
};

}  // namespace syngate::engine
