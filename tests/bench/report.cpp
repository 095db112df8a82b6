#include "report.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <stdexcept>

namespace syngate::bench {
namespace {

void print_cells(std::string_view work, std::string_view own, std::string_view peer,
                 std::string_view result, std::string_view target) {
  fmt::print("| {:<58} | {:<18} | {:<38} | {:<16} | {:<20} |\n", work, own, peer, result, target);
  std::fflush(stdout);
}

std::string with_spread(const Figure& figure, const std::string& unit) {
  const double median = figure.median();
  if (figure.samples.size() == 1) return fmt::format("{} {}", number(median), unit);
  const int decimals = std::abs(median) >= 100 ? 0 : std::abs(median) >= 10 ? 1 : 2;
  return fmt::format("{} ±{:.{}f} {}", number(median), figure.spread(), decimals, unit);
}

double result_of(Target::Result kind, double own, double peer) {
  switch (kind) {
    case Target::Result::own: break;
    case Target::Result::difference: return own - peer;
    case Target::Result::times: return own == peer ? 1 : own / peer;
    case Target::Result::times_less: return own == peer ? 1 : peer / own;
  }
  return own;
}

/// One for each round. The machine's speed drifts, and both samples of a round share that drift.
Figure results_of(const Row& row) {
  Figure results = row.own;
  for (std::size_t i = 0; row.peer && i < results.samples.size(); ++i) {
    results.samples[i] = result_of(row.target.result, row.own.samples[i], row.peer->samples.at(i));
  }
  return results;
}

std::string result_text(const Row& row, double result, double spread) {
  switch (row.target.result) {
    case Target::Result::own: return fmt::format("{} {}", number(result), row.unit);
    case Target::Result::difference:
      return fmt::format("{:+.0f} ±{:.0f} {}", result, spread, row.unit);
    case Target::Result::times: return fmt::format("{:.2f}x ±{:.2f}", result, spread);
    case Target::Result::times_less: return fmt::format("{:.2f}x less ±{:.2f}", result, spread);
  }
  return {};
}

std::string verdict(const Target& target, double result, double spread) {
  const auto judge = [spread](double margin) {
    return margin >= spread ? "met" : -margin > spread ? "missed" : "undecided";
  };
  if (target.at_most)
    return fmt::format("≤ {}: {}", *target.at_most, judge(*target.at_most - result));
  if (!target.at_least) return "";
  return fmt::format("≥ {}: {}", *target.at_least, judge(result - *target.at_least));
}

}  // namespace

double Figure::median() const {
  std::vector<double> sorted = samples;
  std::sort(sorted.begin(), sorted.end());
  return (sorted.at((sorted.size() - 1) / 2) + sorted.at(sorted.size() / 2)) / 2;
}

double Figure::spread() const {
  std::vector<double> sorted = samples;
  std::ranges::sort(sorted);
  const std::size_t count = sorted.size();
  // The chance that exactly `outside` samples lie below the true median, and that no more do.
  double exactly = std::pow(0.5, count);
  double at_most = exactly;
  std::size_t outside = 0;
  for (;; ++outside) {
    exactly *= static_cast<double>(count - outside) / static_cast<double>(outside + 1);
    at_most += exactly;
    if (at_most > 0.1) break;
  }
  return (sorted.at(count - 1 - outside) - sorted.at(outside)) / 2;
}

Figure Figure::above(const Figure& floor) const {
  Figure result = *this;
  for (std::size_t i = 0; i < samples.size(); ++i) result.samples[i] -= floor.samples.at(i);
  return result;
}

std::vector<Figure> Report::measure(const std::vector<Contender>& contenders,
                                    unsigned repeats) const {
  std::vector<Figure> figures;
  figures.reserve(contenders.size());
  for (const Contender& contender : contenders) figures.push_back({contender.who});
  for (unsigned round = 0; round < rounds() * repeats; ++round) {
    for (std::size_t i = 0; i < contenders.size(); ++i) {
      figures[i].samples.push_back(contenders[i].sample());
    }
  }
  return figures;
}

void Report::print_heading() {
  print_cells("Work", "syngate", "Beside", "Result", "Target");
  print_cells("---", "---", "---", "---", "---");
}

void Report::add(const Row& row) {
  const Figure results = results_of(row);
  const double result = results.median();
  const double spread = results.spread();
  print_cells(row.work, with_spread(row.own, row.unit),
              row.peer ? row.peer->who + ": " + with_spread(*row.peer, row.unit) : "",
              result_text(row, result, spread), verdict(row.target, result, spread));
}

std::string number(double value) {
  return std::abs(value) >= 100 ? fmt::format("{:.0f}", value) : fmt::format("{:.3g}", value);
}

void require(bool holds, const std::string& otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

}  // namespace syngate::bench
