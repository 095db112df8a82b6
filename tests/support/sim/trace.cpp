#include "sim/trace.hpp"

#include <cinttypes>
#include <cstdio>
#include <cstdlib>
#include <string_view>

#include "sim/notation.hpp"
#include "sim/random.hpp"

namespace syngate::sim {

Trace::Trace()
    : enabled_(std::getenv("SYNGATE_SIM_TRACE") != nullptr),
      digests_(std::getenv("SYNGATE_SIM_DIGEST") != nullptr) {}

void Trace::print_digest(std::span<const std::uint64_t> counters) {
  if (!digests_) return;
  for (const std::uint64_t count : counters) digest_ = scramble(digest_ + count);
  std::printf("digest %016" PRIx64 " of %zu frames\n", digest_, frames_);
}

void Trace::print(Instant now, const char* event, Bytes frame) {
  if (digests_) {
    const std::string_view bytes{reinterpret_cast<const char*>(frame.data()), frame.size()};
    digest_ = scramble(digest_ + std::hash<std::string_view>{}(bytes) +
                       static_cast<std::uint64_t>(now.time_since_epoch().count()));
    ++frames_;
  }
  if (!enabled_) return;
  std::printf("%12.6f %s ", std::chrono::duration<double>(now - start_of_time).count(), event);
  try {
    const frames::Segment segment = frames::parse(frame);
    const Flow flow{segment.source, segment.destination};
    if ((segment.flags & frames::syn) != 0) starts_[flow] = segment.seq;
    const Line line = line_of(segment, starts_[flow], starts_[{flow.remote, flow.local}]);
    std::printf("%s > %s %s win %u ", flow.local.to_string().c_str(),
                flow.remote.to_string().c_str(), to_string(line).c_str(), segment.window);
    for (const std::uint8_t byte : segment.options) std::printf("%02x", byte);
    std::puts("");
  } catch (const std::runtime_error& error) {
    std::puts(error.what());
  }
  std::fflush(stdout);
}

}  // namespace syngate::sim
