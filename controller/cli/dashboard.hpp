// The screen of `stats --watch` on a terminal.
#pragma once

#include <cstddef>
#include <deque>
#include <map>
#include <nlohmann/json.hpp>
#include <string>

#include "daemon/json.hpp"

namespace syngate::cli {

/// One bar for each value, scaled to the largest. Zero is a space.
std::string sparkline(const std::deque<double>& values, std::size_t width, bool unicode);

class Dashboard {
 public:
  /// Without `unicode`, the graphs are drawn in ASCII.
  Dashboard(bool with_zeros, bool unicode) : with_zeros_(with_zeros), unicode_(unicode) {}

  /// Takes the next result of `stats`, and returns the whole screen.
  std::string draw(const daemon::Json& stats, std::size_t columns);

 private:
  using History = std::deque<double>;

  void record(const daemon::Json& stats);
  [[nodiscard]] std::string summary(std::size_t columns) const;
  [[nodiscard]] std::string counters(const daemon::Json& stats, std::size_t columns) const;

  bool with_zeros_;
  bool unicode_;
  daemon::Json earlier_;
  std::map<std::string, History> rates_;  ///< By a summary's label, or by "PART COUNTER".
};

}  // namespace syngate::cli
