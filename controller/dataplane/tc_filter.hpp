// Programs on the TC hooks of a kernel without TCX.
//
// A filter, unlike a link, outlives its process. So each filter is a stub that calls the program
// only while the process lives (bpf/tc_stub.bpf.c), and has a name by which a later process tells a
// leftover from the filter of a running daemon.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/clsact.hpp"
#include "dataplane/object.hpp"
#include "sys/fd.hpp"
#include "sys/link.hpp"

namespace syngate::dataplane {

/// Runs ahead of the device's other filters, or logs why it cannot. Failures throw sys::Error.
class TcFilter {
 public:
  /// `ahead` is a program that this process has on the same hook, and that must stay in front.
  TcFilter(int program, const sys::Link& link, bool egress, std::optional<int> ahead = {});
  TcFilter(const TcFilter&) = delete;
  TcFilter& operator=(const TcFilter&) = delete;
  /// Also removes the qdisc, if syngate added it and nothing else uses it.
  ~TcFilter();

  /// Adds the filter again if someone has removed it.
  void restore();

 private:
  void add();
  void keep_ahead_in_front();

  std::string device_;
  int index_;
  sys::Netlink netlink_;
  Clsact clsact_;
  BpfObject stub_;
  std::uint32_t program_;
  std::uint32_t ahead_;
  std::uint64_t token_;
  sys::Fd presence_;
  ClsactFilter filter_;  ///< Its handle is 0 if the hook cannot take a filter.
};

/// The ids of the programs that a device's ingress filters run.
std::vector<std::uint32_t> tc_filter_programs(const sys::Link& link);

/// Removes the filters of processes that have ended from every device of this network namespace,
/// and returns a line about each device.
std::vector<std::string> remove_tc_leftovers();

}  // namespace syngate::dataplane
