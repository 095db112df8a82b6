// Attaches the benchmark's own XDP programs, and times any XDP program.
#pragma once

#include <cstdint>
#include <memory>

#include "net/network.hpp"
#include "replies.h"

struct bpf_object;

namespace syngate::bench {

/// One program of probes.bpf.c, attached in native mode until the device goes.
class Probe {
 public:
  Probe(const net::Device& device, const char* program);

  /// Of `count_replies`: the totals since the last call.
  [[nodiscard]] replies take_replies() const;

 private:
  std::unique_ptr<bpf_object, void (*)(bpf_object*)> object_;
};

/// Has the kernel time the XDP program of a device, from construction on.
class ProgramTimer {
 public:
  explicit ProgramTimer(const net::Device& device);

  [[nodiscard]] std::uint64_t runs() const;
  [[nodiscard]] double nanoseconds_per_run() const;

 private:
  struct Totals {
    std::uint64_t runs = 0;
    std::uint64_t nanoseconds = 0;
  };
  [[nodiscard]] Totals since_start() const;

  sys::Fd enabled_;
  sys::Fd program_;
  Totals start_;
};

}  // namespace syngate::bench
