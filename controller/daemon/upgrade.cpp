#include "daemon/upgrade.hpp"

#include <fmt/core.h>

#include "daemon/hand_over.hpp"

namespace syngate::daemon {

Upgrade::Upgrade(Reactor& reactor, const Launcher& launcher, std::shared_ptr<Client> client,
                 Reactor::Task on_failure)
    : report_(launcher.launch()), client_(std::move(client)), on_failure_(std::move(on_failure)) {
  readable_ = reactor.when_readable(report_.fd(), [this] {
    if (const auto message = report_.receive()) return fail(message->body);
    if (report_.closed()) fail({{"error", "the new program ended before it had taken over"}});
  });
  deadline_ = reactor.after(2 * hand_over_patience, [this] {
    fail({{"error", "the new program has not taken over in time"}});
  });
}

void Upgrade::fail(const Json& answer) {
  const std::string why = answer.value("error", "");
  client_->send(to_line({{"error", fmt::format("{}{} The running daemon serves on.", why,
                                               why.ends_with('.') ? "" : ".")},
                         {"exit", answer.value("exit", 1)}}));
  std::exchange(on_failure_, {})();
}

void Upgrade::succeed(pid_t successor, std::size_t connections) const {
  client_->send(to_line(
      {{"result",
        {{"pid", successor}, {"retired_pid", ::getpid()}, {"retired_connections", connections}}}}));
}

}  // namespace syngate::daemon
