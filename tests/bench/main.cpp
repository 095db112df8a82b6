// Measures syngate beside its peers and prints one table. docs/performance.md gives the method.
#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <span>

#include "groups.hpp"
#include "net/files.hpp"

namespace syngate::bench {
namespace {

struct Group {
  std::string_view name;
  void (*run)(Report&);
  std::string_view about;
};

constexpr std::array groups = {
    Group{"syn", syn_cost, "server CPU and memory for a stateless SYN"},
    Group{"kernel-syn", kernel_syn_cost, "the same CPU time with the kernel backend"},
    Group{"gate", gate_cost, "the XDP program alone, for each kind of packet"},
    Group{"cores", two_cores, "the XDP program on two cores at once"},
    Group{"services", many_services, "1 service and 1,000"},
    Group{"latency", connect_latency, "connect time under a SYN load"},
    Group{"features", features_under_load, "Fast Open and MPTCP under a SYN load"},
    Group{"http", http_cost, "the http backend beside nginx"},
    Group{"relay", relay_cost, "the relay beside HAProxy, for short connections"},
    Group{"bulk", relay_bulk, "the relay beside HAProxy, for one long connection"},
    Group{"kernel", kernel_bulk, "established traffic with the kernel backend"},
    Group{"connections", many_connections, "10,000 connections and 100,000"},
    Group{"goodput", goodput, "a lossy link, beside Linux's BBR"},
    Group{"fairness", fairness, "what BBR leaves a CUBIC flow on the same link"},
    Group{"replies", short_replies, "100 KB with Fast Open over a lossy link"},
    Group{"unequal", unequal_paths, "MPTCP over two unequal lossy paths, beside Linux's"},
    Group{"paths", two_paths, "MPTCP over one path and two"},
    Group{"first-byte", first_byte, "the client with and without Fast Open"},
};

int usage() {
  fmt::print(stderr, "Usage: bench.sh [--quick] [--chart FILE.svg] [GROUP...]\n\nGroups:\n");
  for (const Group& group : groups) fmt::print(stderr, "  {:<12} {}\n", group.name, group.about);
  return 2;
}

/// A missed target is a result. Only wrong traffic or a failed set-up gives exit status 1.
int run_groups(const std::vector<Group>& chosen, Report& report) {
  int status = 0;
  Report::print_heading();
  for (const Group& group : chosen) {
    try {
      group.run(report);
    } catch (const std::exception& error) {
      fmt::print(stderr, "{} failed: {}\n", group.name, error.what());
      status = 1;
    }
  }
  return status;
}

int run(std::span<char*> words) {
  bool quick = false;
  std::string chart;
  std::vector<Group> chosen;
  for (std::size_t i = 1; i < words.size(); ++i) {
    const std::string_view word = words[i];
    if (word == "--quick") {
      quick = true;
    } else if (word == "--chart" && i + 1 < words.size()) {
      chart = words[++i];
    } else if (const auto* group = std::ranges::find(groups, word, &Group::name);
               group != groups.end()) {
      chosen.push_back(*group);
    } else {
      return usage();
    }
  }
  if (chosen.empty()) chosen.assign(groups.begin(), groups.end());
  Report report(quick);
  const int status = run_groups(chosen, report);
  if (!chart.empty()) net::write_file(chart, draw_chart(report.panels()));
  return status;
}

}  // namespace
}  // namespace syngate::bench

int main(int count, char** words) try {
  return syngate::bench::run({words, static_cast<std::size_t>(count)});
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
