// The gate's reasons and events, with their labels and help texts.
#pragma once

#include <array>
#include <string_view>

#include "syngate/abi/reasons.h"
#include "wire/counter_set.hpp"

namespace syngate::dataplane {

/// Sums over all CPUs, indexed by sg_reason and by sg_event.
using Counters = sg_counters;

struct ReasonInfo {
  std::string_view name;
  sg_verdict verdict;
  std::string_view help;
};

#define SYNGATE_REASON_INFO(name, label, verdict, help) ReasonInfo{#label, verdict, help},
inline constexpr std::array reasons{SG_REASONS(SYNGATE_REASON_INFO)};
#undef SYNGATE_REASON_INFO

#define SYNGATE_EVENT_INFO(name, label, help) CounterInfo{#label, help},
inline constexpr std::array events{SG_EVENTS(SYNGATE_EVENT_INFO)};
#undef SYNGATE_EVENT_INFO

/// The reasons of a service's SYNs that were answered, or were passed on to be.
inline constexpr std::array syn_reasons{SG_REASON_SYN_COOKIE,      SG_REASON_SYN,
                                        SG_REASON_FASTOPEN,        SG_REASON_KERNEL_SYN,
                                        SG_REASON_KERNEL_FASTOPEN, SG_REASON_KERNEL_FALLBACK};

inline void add(Counters& sum, const Counters& more) {
  for (std::size_t i = 0; i < reasons.size(); ++i) sum.reasons[i] += more.reasons[i];
  for (std::size_t i = 0; i < events.size(); ++i) sum.events[i] += more.events[i];
  sum.cookie_flows += more.cookie_flows;
}

constexpr std::string_view to_string(sg_verdict verdict) {
  return std::array{"pass", "reply", "engine", "drop"}[verdict];
}

}  // namespace syngate::dataplane
