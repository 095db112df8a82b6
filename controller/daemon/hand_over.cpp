#include "daemon/hand_over.hpp"

#include <sys/socket.h>

#include <csignal>

#include "daemon/version.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

/// The process that made the channel.
pid_t maker_of(const Channel& channel) {
  ucred peer{};
  socklen_t size = sizeof peer;
  sys::check(::getsockopt(channel.fd(), SOL_SOCKET, SO_PEERCRED, &peer, &size),
             "identify the new process");
  return peer.pid;
}

}  // namespace

HandOver::HandOver(Reactor& reactor, Node& node, Retirees& retirees, Channel channel, Json more,
                   sys::LentDescriptors descriptors, Endings endings)
    : reactor_(reactor),
      node_(node),
      retirees_(retirees),
      channel_(std::move(channel)),
      endings_(std::move(endings)),
      successor_(maker_of(channel_)),
      generation_(retirees.free_generation()),
      readable_(reactor.when_readable(channel_.fd(), [this] { on_readable(); })) {
  try {
    more.update(node_.offer(descriptors));
    more.update({{"handover_version", SG_HANDOVER_VERSION},
                 {"version", version},
                 {"pid", ::getpid()},
                 {"generation", generation_}});
    send("offer", std::move(more), descriptors);
  } catch (const std::exception&) {
    node_.enter(dataplane::Phase::serving);
    throw;
  }
}

void HandOver::send(const char* type, Json body, const sys::LentDescriptors& descriptors) {
  body["type"] = type;
  channel_.send(std::move(body),
                descriptors);  // If it fails, the channel closes or the time runs out.
  deadline_ = reactor_.after(hand_over_patience, [this] {
    give_up(fmt::format("it has been silent for {}s", hand_over_patience.count()));
  });
}

Json HandOver::state() const {
  Json state = node_.running_state();
  state["retired"] = retirees_.describe(node_.worker_snapshot());
  return state;
}

void HandOver::on_readable() {
  std::string failure = "it has ended";
  try {
    while (const auto message = channel_.receive()) {
      if (!answer(message->body.at("type"))) return;
    }
    if (!channel_.closed()) return;
  } catch (const std::exception& error) {
    failure = error.what();
  }
  give_up(failure);
}

bool HandOver::answer(const std::string& type) {
  if (step_ == Step::offered && type == "loaded") {
    step_ = Step::yielded;
    node_.enter(dataplane::Phase::yielding);
    send("yielded");
  } else if (step_ == Step::yielded && type == "ready") {
    step_ = Step::switching;
    sys::LentDescriptors channels;
    retirees_.lend(channels);
    send("state", state(), channels);
  } else if (step_ == Step::switching && type == "switched") {
    Json last = state();
    last["type"] = "retired";
    if (!channel_.send(std::move(last))) throw sys::Error("it has ended");
    readable_.reset();
    std::exchange(endings_.retired, {})(std::move(channel_), successor_);
    return false;
  } else {
    throw sys::Error("it has sent a message out of turn");
  }
  return true;
}

void HandOver::give_up(const std::string& why) {
  sys::log(sys::LogLevel::warning, "process {} has not taken over, so this one serves on: {}",
           successor_, why);
  const bool listening = channel_.send({{"type", "refused"}, {"error", why}});
  // It has the links, and must not swap the gate once this process has put its own back.
  if (listening && step_ == Step::switching && successor_ > 0) ::kill(successor_, SIGKILL);
  node_.enter(dataplane::Phase::serving);
  node_.gate().generations().forget(generation_);
  std::exchange(endings_.given_up, {})();
}

}  // namespace syngate::daemon
