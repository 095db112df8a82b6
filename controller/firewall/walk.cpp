#include "firewall/walk.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <map>

#include "sys/error.hpp"

namespace syngate::firewall {
namespace {

constexpr int conntrack_priority = -200;

/// What has become of a packet in a chain.
enum class Fate : std::uint8_t { running, absent, returned, accepted, refused };
using Fates = std::array<Fate, 2>;
using Pair = std::array<bool, 2>;

struct Place {
  const Chain* chain = nullptr;
  std::size_t position = 0;

  [[nodiscard]] RuleName name() const {
    return chain != nullptr ? fmt::format("rule {} of {}", position, chain->name) : "a rule";
  }
};

/// The fates that the packets can have at one point, each with the rule at which they parted.
using States = std::map<Fates, Place>;

Pair running_in(const Fates& fates) {
  return {fates[0] == Fate::running, fates[1] == Fate::running};
}

void add(States& states, const Fates& fates, const Place& earlier, const Place& here) {
  states.try_emplace(fates, fates[0] == fates[1] ? Place{} : earlier.chain ? earlier : here);
}

void name_once(RuleName& name, const Place& place) {
  if (name.empty()) name = place.name();
}

bool applies(const Hook& hook, const Path& path, const Packet& packet) {
  if ((hook.stage >= Stage::output) != packet.outgoing || (hook.nat && packet.outgoing)) {
    return false;
  }
  if (hook.family == Family::bridge) return path.bridged;
  if (hook.family == (packet.ipv6 ? Family::ipv4 : Family::ipv6)) return false;
  return hook.devices.empty() ||
         std::ranges::find_first_of(hook.devices, path.names) != hook.devices.end();
}

/// Below IP the device may be any of the path, and conntrack has yet to run.
Packet as_seen_at(const Hook& hook, Packet packet, const Path& path) {
  const bool below_ip =
      hook.family == Family::bridge || hook.stage == Stage::ingress || hook.stage == Stage::egress;
  const bool first_stage = hook.stage == Stage::prerouting || hook.stage == Stage::output;
  packet.device = below_ip && path.names.size() > 1 ? nullptr : &path.device;
  if (below_ip || (first_stage && hook.priority <= conntrack_priority)) packet.ct_state = 0;
  return packet;
}

/// The chains that one hook leads to.
class HookWalk {
 public:
  HookWalk(const Ruleset& ruleset, const std::array<Packet, 2>& packets, Differences& found,
           std::size_t& budget)
      : ruleset_(ruleset), packets_(packets), found_(found), budget_(budget) {}

  /// The kernel refuses loops, and limits the depth.
  const States& through(std::size_t index, Pair entering) {
    const auto [known, is_new] = ends_.try_emplace({index, entering});
    if (!is_new) return known->second;
    const auto start = [](bool enters) { return enters ? Fate::running : Fate::absent; };
    States states{{{start(entering[0]), start(entering[1])}, {}}};
    const Chain& chain = ruleset_.chains[index];
    for (const Rule& rule : chain.rules) {
      const Outcomes outcomes = outcomes_of(rule);
      if (outcomes != Outcomes::only(false, false)) {
        states = after(states, rule, outcomes, {&chain, rule.position});
      }
    }
    return known->second = std::move(states);
  }

 private:
  Outcomes outcomes_of(const Rule& rule) {
    Outcomes outcomes = Outcomes::only(true, true);
    for (const Match& match : rule.matches) {
      const std::size_t cost = 1 + match.set->intervals.size() / 8;
      if (cost > budget_) throw sys::Error("examine the firewall", "it has too many rules");
      budget_ -= cost;
      outcomes = outcomes.both(evaluate(match, packets_[0], packets_[1]));
      if (outcomes == Outcomes::only(false, false)) break;
    }
    return outcomes;
  }

  States after(const States& states, const Rule& rule, Outcomes outcomes, const Place& here) {
    States next;
    for (const auto& [fates, parting] : states) {
      const Pair running = running_in(fates);
      for (const Pair matched : {Pair{false, false}, {false, true}, {true, false}, {true, true}}) {
        if (!outcomes.has(matched[0], matched[1])) continue;
        const Pair hit{matched[0] && running[0], matched[1] && running[1]};
        if (!hit[0] && !hit[1]) {
          add(next, fates, parting, here);
        } else if (rule.action == Action::jump || rule.action == Action::go_to) {
          follow(rule, hit, fates, parting.chain || (hit[0] && hit[1]) ? parting : here, next);
        } else {
          note(rule.action, hit, here);
          add(next, decided(rule.action, hit, fates), parting, here);
        }
      }
    }
    return next;
  }

  void follow(const Rule& rule, Pair hit, const Fates& fates, const Place& parting, States& next) {
    for (const auto& [ends, parted_inside] : through(rule.target, hit)) {
      Fates result = fates;
      for (std::size_t i = 0; i < 2; ++i) {
        if (!hit[i]) continue;
        const bool back = ends[i] == Fate::running || ends[i] == Fate::returned;
        result[i] = !back ? ends[i] : rule.action == Action::jump ? Fate::running : Fate::returned;
      }
      add(next, result, parting, parted_inside);
    }
  }

  static Fates decided(Action action, Pair hit, Fates fates) {
    const Fate fate = action == Action::accept   ? Fate::accepted
                      : action == Action::refuse ? Fate::refused
                      : action == Action::leave  ? Fate::returned
                                                 : Fate::running;
    for (std::size_t i = 0; i < 2; ++i) {
      if (hit[i]) fates[i] = fate;
    }
    return fates;
  }

  void note(Action action, Pair hit, const Place& here) {
    if ((action == Action::record || action == Action::untrack) && hit[0] != hit[1]) {
      name_once(hit[0] ? found_.records_first : found_.records_second, here);
    }
    found_.untracks |= action == Action::untrack;
    if (action == Action::divert) name_once(found_.diverts, here);
    if (action == Action::rewrite && hit[0]) name_once(found_.rewrites, here);
    if (action == Action::queue && hit[0]) name_once(found_.queues, here);
  }

  const Ruleset& ruleset_;
  std::array<Packet, 2> packets_;
  Differences& found_;
  std::size_t& budget_;
  std::map<std::pair<std::size_t, Pair>, States> ends_;
};

/// A packet that a base chain accepts goes on to the next one.
States after_hook(const States& states, const Hook& hook, HookWalk chains) {
  States next;
  for (const auto& [fates, parting] : states) {
    const Pair running = running_in(fates);
    if (!running[0] && !running[1]) continue;
    for (const auto& [ends, parted_inside] : chains.through(hook.chain, running)) {
      Fates result = fates;
      for (std::size_t i = 0; i < 2; ++i) {
        const bool refused =
            ends[i] == Fate::refused || (hook.refuses && ends[i] != Fate::accepted);
        if (running[i] && refused) result[i] = Fate::refused;
      }
      add(next, result, parting, parted_inside);
    }
  }
  return next;
}

}  // namespace

Differences walk(const Ruleset& ruleset, const Path& path, const Packet& first,
                 const Packet& second, std::size_t& budget) {
  std::vector<const Hook*> hooks;
  for (const Hook& hook : ruleset.hooks) {
    if (applies(hook, path, first)) hooks.push_back(&hook);
  }
  std::ranges::sort(hooks, {},
                    [](const Hook* hook) { return std::tuple(hook->stage, hook->priority, hook); });
  Differences found;
  States states{{{Fate::running, Fate::running}, {}}};
  for (const Hook* hook : hooks) {
    const std::array packets{as_seen_at(*hook, first, path), as_seen_at(*hook, second, path)};
    states = after_hook(states, *hook, {ruleset, packets, found, budget});
  }
  for (const auto& [fates, parting] : states) {
    if (fates[0] == fates[1]) continue;
    name_once(fates[0] == Fate::running ? found.only_first_passes : found.only_second_passes,
              parting);
  }
  return found;
}

}  // namespace syngate::firewall
