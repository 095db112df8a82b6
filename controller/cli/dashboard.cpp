#include "cli/dashboard.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "cli/output.hpp"
#include "cli/render.hpp"
#include "dataplane/counters.hpp"

namespace syngate::cli {
namespace {

using daemon::Json;

constexpr std::size_t longest_graph = 60;
constexpr std::array<std::string_view, 4> summary_labels{"SYNs", "SYN cookies sent",
                                                         "connections opened", "frames dropped"};

/// The totals behind the summary's rates.
std::array<double, summary_labels.size()> summary_totals(const Json& stats) {
  const Json& gate = stats.at("gate");
  const Json& engine = stats.at("engine");
  double syns = 0;
  double drops = 0;
  for (const sg_reason reason : dataplane::syn_reasons) {
    syns += gate.value(dataplane::reasons[reason].name, 0.0);
  }
  for (const dataplane::ReasonInfo& reason : dataplane::reasons) {
    if (reason.verdict == SG_DROP) drops += gate.value(reason.name, 0.0);
  }
  double opened = gate.value("kernel_cookie", 0.0);
  for (const char* name : {"opened_stateful", "opened_cookie", "opened_fastopen"}) {
    opened += engine.value(name, 0.0);
  }
  return {syns, gate.value("syn_cookie", 0.0), opened, drops};
}

std::string whole_number(double value) { return fmt::format("{:.0f}", value); }

/// Gives each row of `table` but its heading a graph, as wide as the screen has room for.
std::string with_graphs(const Table& table, const std::vector<std::deque<double>>& rows,
                        std::size_t columns, bool unicode) {
  const std::string text = table.text();
  std::vector<std::string_view> lines;
  std::size_t used = 0;
  for (std::string_view rest = text; !rest.empty(); rest.remove_prefix(lines.back().size() + 1)) {
    lines.push_back(rest.substr(0, rest.find('\n')));
    used = std::max(used, lines.back().size() + 2);
  }
  const std::size_t width = std::min(longest_graph, columns > used ? columns - used - 1 : 0);
  std::string screen;
  for (std::size_t i = 0; i < lines.size(); ++i) {
    screen +=
        fmt::format("{:{}}{}", lines[i], used, i > 0 ? sparkline(rows[i - 1], width, unicode) : "");
    screen.erase(screen.find_last_not_of(' ') + 1);
    screen += '\n';
  }
  return screen;
}

}  // namespace

std::string sparkline(const std::deque<double>& values, std::size_t width, bool unicode) {
  constexpr std::array<std::string_view, 9> blocks{" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
  constexpr std::string_view letters = " _.:-=+*#";
  const auto first = values.end() - static_cast<std::ptrdiff_t>(std::min(width, values.size()));
  const double peak = first == values.end() ? 0 : *std::max_element(first, values.end());
  std::string line;
  for (auto value = first; value != values.end(); ++value) {
    const auto level = peak > 0 ? static_cast<std::size_t>(std::ceil(8 * (*value / peak))) : 0;
    line += unicode ? blocks.at(level) : letters.substr(level, 1);
  }
  return line;
}

void Dashboard::record(const Json& stats) {
  const Json earlier = std::exchange(earlier_, stats);
  if (earlier.is_null()) return;
  const double elapsed =
      stats.at("uptime_seconds").get<double>() - earlier.at("uptime_seconds").get<double>();
  if (elapsed <= 0) return;
  const auto add = [&](const std::string& name, double growth) {
    History& history = rates_[name];
    history.push_back(std::max(growth, 0.0) / elapsed);
    if (history.size() > longest_graph) history.pop_front();
  };
  const auto now = summary_totals(stats);
  const auto before = summary_totals(earlier);
  for (std::size_t i = 0; i < now.size(); ++i)
    add(std::string(summary_labels[i]), now[i] - before[i]);
  for (const char* part : counter_parts) {
    for (const auto& [name, total] : stats.at(part).items()) {
      add(fmt::format("{} {}", part, name),
          total.get<double>() - earlier.at(part).value(name, 0.0));
    }
  }
}

std::string Dashboard::summary(std::size_t columns) const {
  if (rates_.empty()) return {};
  Table table({"", "PER SECOND", "PEAK"});
  std::vector<History> rows;
  for (const std::string_view label : summary_labels) {
    const History& history = rows.emplace_back(rates_.at(std::string(label)));
    table.add({std::string(label), whole_number(history.back()),
               whole_number(std::ranges::max(history))});
  }
  return with_graphs(table, rows, columns, unicode_) + '\n';
}

// Those that have moved lately come first, so that a short screen shows them.
std::string Dashboard::counters(const Json& stats, std::size_t columns) const {
  Table table({"PART", "COUNTER", "TOTAL", "PER SECOND"});
  std::vector<History> rows;
  for (const bool moving : {true, false}) {
    for (const char* part : counter_parts) {
      for (const auto& [name, total] : stats.at(part).items()) {
        const auto found = rates_.find(fmt::format("{} {}", part, name));
        const History history = found == rates_.end() ? History{0} : found->second;
        if ((total == 0 && !with_zeros_) || (std::ranges::max(history) > 0) != moving) continue;
        table.add({part, name, total.dump(), whole_number(history.back())});
        rows.push_back(history);
      }
    }
  }
  return with_graphs(table, rows, columns, unicode_);
}

std::string Dashboard::draw(const Json& stats, std::size_t columns) {
  record(stats);
  return render_levels(stats) + '\n' + summary(columns) + counters(stats, columns);
}

}  // namespace syngate::cli
