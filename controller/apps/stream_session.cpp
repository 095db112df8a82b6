#include "apps/stream_session.hpp"

#include <utility>

namespace syngate::apps {

StreamSession::StreamSession(const WorkerContext& context, StreamPtr stream, Duration idle_timeout)
    : Session(context.loop),
      counters_(context.counters),
      stream_(std::move(stream)),
      idle_timeout_(idle_timeout),
      last_activity_(context.loop.now()),
      idle_timer_(context.loop, [this] { check_idle(); }) {
  stream_->watch(*this);
  if (idle_timeout_ > Duration::zero()) idle_timer_.start(idle_timeout_);
}

void StreamSession::check_idle() {
  // A peer that is still working through the queued bytes is not idle.
  const auto queued = stream_->unacknowledged();
  if (std::exchange(unacknowledged_at_check_, queued) != queued && queued > 0) touch();

  const Duration left = last_activity_ + idle_timeout_ - loop().now();
  if (left > Duration::zero()) return idle_timer_.start(left);
  count(Counter::idle_timeouts);
  on_idle();
}

}  // namespace syngate::apps
