#include "daemon/flood_log.hpp"

#include <algorithm>

#include "config/values.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::seconds least_patience = 30s;
constexpr std::chrono::seconds most_patience = 10min;

}  // namespace

FloodCounts FloodCounts::of(const dataplane::Counters& counters) {
  FloodCounts counts{.answered = counters.reasons[SG_REASON_SYN_COOKIE],
                     .clients = counters.cookie_flows + counters.reasons[SG_REASON_KERNEL_COOKIE] +
                                counters.events[SG_EVENT_FASTOPEN_COMPLETED],
                     .turns = counters.events[SG_EVENT_WENT_STATELESS]};
  for (const sg_reason reason : dataplane::syn_reasons) counts.syns += counters.reasons[reason];
  return counts;
}

std::vector<LogLine> FloodLog::observe(const std::string& service, const FloodReading& now) {
  const std::chrono::duration<double> elapsed = now.time - last_.time;
  if (elapsed < 100ms) return {};  // Too short to give a rate.
  const double rate = static_cast<double>(now.counts.syns - last_.counts.syns) / elapsed.count();
  const bool flooded = now.threshold ? rate > *now.threshold / (flood_ ? 2.0 : 1.0)
                                     : now.stateless || now.counts.turns != last_.counts.turns;
  std::vector<LogLine> lines;
  if (flooded && !flood_) lines.push_back(begin(service, now, rate));
  if (flood_) {
    if (flooded && flood_->settling) ++flood_->waves;
    if (flooded || !flood_->settling) {
      flood_->end = now;
      flood_->peak = std::max(flood_->peak, rate);
    }
    flood_->settling = !flooded;
    if (!flooded && now.time - flood_->end.time >= patience_)
      lines.push_back(end(service, now.time));
  }
  last_ = now;
  return lines;
}

LogLine FloodLog::begin(const std::string& service, const FloodReading& now, double rate) {
  const bool returned = last_end_ && now.time - *last_end_ < most_patience;
  patience_ = returned ? std::clamp(4 * patience_, least_patience, most_patience) : 0s;
  flood_ = Flood{now.time, last_.counts, now};
  return {
      sys::LogLevel::warning,
      fmt::format("{} {}: {:.0f} SYNs in the last second; `syngate sources` shows who sends them",
                  service, now.threshold ? "is under a SYN flood" : "is now stateless", rate)};
}

LogLine FloodLog::end(const std::string& service, Time now) {
  const Flood flood = *std::exchange(flood_, std::nullopt);
  last_end_ = now;
  const FloodCounts& after = flood.end.counts;
  const auto duration = std::chrono::round<std::chrono::seconds>(flood.end.time - flood.start);
  return {
      sys::LogLevel::info,
      fmt::format("{} is calm again after {}{}: peak {:.0f} SYNs/s, {} SYNs answered with "
                  "cookies, {} client(s) served",
                  service, config::format_duration(duration),
                  flood.waves > 1 ? fmt::format(" and {} waves", flood.waves) : "", flood.peak,
                  after.answered - flood.before.answered, after.clients - flood.before.clients)};
}

}  // namespace syngate::daemon
