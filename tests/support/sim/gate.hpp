// A stand-in for the XDP gate: the same admissions and cookie arithmetic, without a kernel.
//
// It has no thresholds and no pending count. A test sets their outcome in the public fields.
#pragma once

#include <map>
#include <optional>

#include "frames/frames.hpp"
#include "sim/fakes.hpp"
#include "syngate/abi/admission.h"
#include "wire/time.hpp"

namespace syngate::sim {

/// `frame` as the gate gives it to a worker.
Frame admitted(sg_admission admission, Bytes frame);

class Gate {
 public:
  /// At most one of the two is not empty.
  struct Verdict {
    Frame for_worker;
    Frame reply;
  };

  Gate(const Tables& tables, const FakeNetwork& network, std::uint64_t seed)
      : tables_(tables), network_(network), seed_(seed) {}

  /// The port is also the service's id.
  void serve(std::uint16_t port, const ListenOptions& options) { services_[port] = options; }
  /// A frame that is no sound TCP segment goes to the worker, which has to judge it.
  Verdict judge(Bytes frame, Instant now);
  [[nodiscard]] frames::Buffer fastopen_cookie(const Address& client, const Address& server) const;

  bool stateless = false;
  bool over_pending_limit = false;
  std::optional<std::uint32_t> stateful_iss;  ///< Replaces the hashed one.
  std::optional<std::uint64_t> mptcp_key;     ///< Likewise.

 private:
  struct Job;
  struct Request {
    std::uint32_t irs = 0;
    std::uint32_t epoch = 0;
    Instant deadline;
    bool pending = true;
    std::optional<std::uint32_t> iss;
  };

  [[nodiscard]] std::optional<std::uint16_t> service_at(std::uint16_t port) const;
  void choose_numbers(Job& job, std::uint32_t terms, std::uint32_t epoch) const;
  Verdict on_syn(Job& job);
  Verdict on_join(Job& job, const frames::Buffer& join) const;
  bool wants_slot(Job& job) const;
  bool claim_slot(Job& job);
  Verdict answer_statelessly(Job& job);
  Verdict on_unknown_segment(Job& job, bool lingering) const;
  bool cookie_holds(Job& job, std::uint32_t epoch) const;

  const Tables& tables_;
  const FakeNetwork& network_;
  std::uint64_t seed_;
  std::map<std::uint16_t, ListenOptions> services_;
  std::map<Flow, Request> requests_;
  std::set<std::uint32_t> epochs_with_cookies_;
};

}  // namespace syngate::sim
