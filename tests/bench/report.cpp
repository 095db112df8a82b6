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
  fmt::print("| {:<58} | {:<18} | {:<38} | {:<12} | {:<20} |\n", work, own, peer, result, target);
  std::fflush(stdout);
}

std::string with_spread(const Figure& figure, const std::string& unit) {
  const double median = figure.median();
  if (figure.samples.size() == 1) return fmt::format("{} {}", number(median), unit);
  const int decimals = std::abs(median) >= 100 ? 0 : std::abs(median) >= 10 ? 1 : 2;
  return fmt::format("{} ±{:.{}f} {}", number(median), figure.spread(), decimals, unit);
}

/// The result's value and its text.
std::pair<double, std::string> result_of(const Row& row) {
  const double own = row.own.median();
  const double peer = row.peer ? row.peer->median() : 0;
  switch (row.target.result) {
    case Target::Result::own: return {own, fmt::format("{} {}", number(own), row.unit)};
    case Target::Result::difference:
      return {own - peer, fmt::format("{:+.0f} {}", own - peer, row.unit)};
    case Target::Result::times: return {own / peer, fmt::format("{:.2f}x", own / peer)};
    case Target::Result::times_less: return {peer / own, fmt::format("{:.2f}x less", peer / own)};
  }
  return {};
}

std::string verdict(const Target& target, double result) {
  const auto met = [](bool holds) { return holds ? "met" : "missed"; };
  if (target.at_most)
    return fmt::format("≤ {}: {}", *target.at_most, met(result <= *target.at_most));
  if (!target.at_least) return "";
  return fmt::format("≥ {}: {}", *target.at_least, met(result >= *target.at_least));
}

}  // namespace

double Figure::median() const {
  std::vector<double> sorted = samples;
  std::sort(sorted.begin(), sorted.end());
  return (sorted.at((sorted.size() - 1) / 2) + sorted.at(sorted.size() / 2)) / 2;
}

double Figure::spread() const {
  const auto [lowest, highest] = std::minmax_element(samples.begin(), samples.end());
  return (*highest - *lowest) / 2;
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
  const auto [result, text] = result_of(row);
  print_cells(row.work, with_spread(row.own, row.unit),
              row.peer ? row.peer->who + ": " + with_spread(*row.peer, row.unit) : "", text,
              verdict(row.target, result));
}

std::string number(double value) {
  return std::abs(value) >= 100 ? fmt::format("{:.0f}", value) : fmt::format("{:.3g}", value);
}

void require(bool holds, const std::string& otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

}  // namespace syngate::bench
