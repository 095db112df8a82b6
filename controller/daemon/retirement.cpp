#include "daemon/retirement.hpp"

#include "daemon/retirees.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;

/// For the openings that this process's gate admitted last to reach its workers.
constexpr std::chrono::milliseconds first_look = 300ms;
constexpr std::chrono::milliseconds between_looks = 200ms;
/// A late copy of a first segment would open its connection again once the record of it has gone.
constexpr std::chrono::milliseconds last_copies = 2s;

}  // namespace

Retirement::Retirement(Reactor& reactor, Node& node, Channel& channel)
    : reactor_(reactor), node_(node), channel_(channel) {
  readable_ = reactor_.when_readable(channel_.fd(), [this] {
    channel_.receive();
    if (!channel_.closed()) return;
    sys::log(sys::LogLevel::info, "the daemon has ended, and the gate with it");
    reactor_.stop();
  });
  look_later(first_look);
}

bool Retirement::report() {
  const Snapshot own = node_.worker_snapshot();
  Json now = worker_report(own);
  if (now != reported_ && channel_.send(now)) reported_ = std::move(now);
  const auto time = std::chrono::steady_clock::now();
  if (own.usage.connections > 0 || (node_.engine() != nullptr && node_.engine()->sessions() > 0)) {
    busy_at_ = time;
    return true;
  }
  return own.usage.time_wait > 0 && time - busy_at_ < last_copies;
}

void Retirement::look_later(std::chrono::milliseconds delay) {
  timer_ = reactor_.after(delay, [this] {
    // Posted, so that the outcome of the last `connect` is sent first.
    if (!report()) return reactor_.post([this] { reactor_.stop(); });
    look_later(between_looks);
  });
}

}  // namespace syngate::daemon
