#include "daemon/take_over.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>

#include "daemon/hand_over.hpp"
#include "daemon/version.hpp"
#include "sys/error.hpp"
#include "sys/identity.hpp"

namespace syngate::daemon {
namespace {

constexpr std::string_view taking_over = "take over from the running daemon";

void check_offer(const Json& offer, const config::Config& config) {
  if (const int theirs = offer.at("handover_version"); theirs != SG_HANDOVER_VERSION) {
    throw sys::Error(
        fmt::format("take over from syngate {} (pid {})", offer.at("version").get<std::string>(),
                    offer.at("pid").get<int>()),
        fmt::format("its hand-over has version {}, and that of syngate {} has version {}", theirs,
                    version, SG_HANDOVER_VERSION),
        "Restart it, as with `systemctl restart syngate`.");
  }
  if (offer.at("namespace") != sys::namespace_cookie()) {
    throw sys::Error(taking_over, "it runs in another network namespace", "Use `syngate upgrade`.");
  }
  const auto refuse = [](std::string_view key) {
    throw config::Error(fmt::format("a change of {} needs a restart", key));
  };
  if (offer.at("interfaces") != config.interfaces) refuse("interface");
  std::error_code missing;
  if (!std::filesystem::equivalent(offer.at("state_dir").get<std::string>(), config.state_dir,
                                   missing)) {
    refuse("state_dir");
  }
}

}  // namespace

TakeOver::TakeOver(Channel channel, const config::Config& config)
    : channel_(std::move(channel)),
      offer_(expect("offer")),
      inheritance_(std::make_shared<dataplane::Inheritance>()) {
  check_offer(offer(), config);
  inheritance_->generation = offer().at("generation");
  offer().at("table_key").get_to(inheritance_->table_key.words);
  offer().at("queues_for_xdp").get_to(inheritance_->queues_for_xdp);
  inheritance_->descriptors = std::move(offer_.descriptors);
}

Message TakeOver::expect(std::string_view type) {
  auto message = channel_.await(hand_over_patience);
  if (!message) {
    throw sys::Error(taking_over, channel_.closed() ? "it has ended" : "it does not answer");
  }
  if (message->body.at("type") != type) {
    throw sys::Error(taking_over,
                     message->body.value("error", "it has sent a message out of turn"));
  }
  return std::move(*message);
}

Message TakeOver::ask(const char* question, std::string_view answer) {
  channel_.send({{"type", question}});
  return expect(answer);
}

void TakeOver::claim_queues() { ask("loaded", "yielded"); }

void TakeOver::switch_over(Node& node, Retirees& retirees) {
  Message state;
  {
    // A connection that this process accepted would be lost if it were killed before the answer.
    const auto resting = node.rest_workers();
    state = ask("ready", "state");
    node.merge_cookie_states(state.body);
    node.gate().generations().set_retired(Retirees::generations_in(state.body.at("retired")));
    node.enter(dataplane::Phase::switching);
    try {
      state.body = ask("switched", "retired").body;
    } catch (const sys::Error&) {
      if (!channel_.closed()) throw;  // Otherwise it has died, and this process has all it needs.
    }
    node.merge_cookie_states(state.body);
  }
  node.carry_counters(state.body);
  retirees.adopt(state.body.at("retired"), state.descriptors, std::move(channel_));
  node.enter(dataplane::Phase::serving);
}

}  // namespace syngate::daemon
