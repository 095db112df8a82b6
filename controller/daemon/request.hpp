// The control protocol. A client sends one Call as a line of JSON. The daemon answers with lines
// of {"result": VALUE}, or one of {"error": TEXT, "exit": CODE}, and then closes the socket.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "config/config.hpp"
#include "keys/key.hpp"
#include "syngate/abi/reasons.h"

namespace syngate::daemon {

inline constexpr std::size_t max_request_size = 4096;

/// A command as it was typed.
struct Call {
  std::string command;  ///< Such as "limit set".
  std::vector<std::string> arguments;
  std::map<std::string, std::string, std::less<>> options;  ///< A flag's value is empty.

  [[nodiscard]] bool has(std::string_view option) const { return options.contains(option); }
  [[nodiscard]] std::optional<std::string> get(std::string_view option) const {
    const auto found = options.find(option);
    return found == options.end() ? std::nullopt : std::optional(found->second);
  }
  /// Parses an option's value, if it was given, and names the option in a refusal.
  template <class Target, class Parser>
  void read(std::string_view option, Target& target, const Parser& parser) const {
    try {
      if (const auto text = get(option)) target = parser(*text);
    } catch (const config::Error& error) {
      throw config::Error("--" + std::string(option) + ": " + error.what());
    }
  }
};

namespace request {

struct Status {};
struct Stats {
  std::string service;  ///< Empty: the gate's counters are those of all frames.
};
struct Connections {
  std::size_t limit = 1000;
  std::vector<std::string> states;  ///< As RFC 9293 spells them. Empty: any.
  std::optional<Prefix> host;
  std::string service;  ///< Empty: all.
};
struct Sources {
  std::size_t limit = 10;  ///< For each service.
  std::string service;     ///< Empty: all.
};
struct Trace {
  std::string service;  ///< Empty: all.
  std::optional<Prefix> host;
  std::optional<std::uint16_t> port;
  std::vector<sg_reason> reasons;
  std::uint32_t rate = 100;  ///< Packets a second.
  bool frames = false;       ///< Send each frame's first bytes too.
};
struct KeyShow {
  bool reveal = false;
};
struct KeySet {
  std::vector<keys::Key> keys;
};
struct KeyRotate {};
struct LimitSet {
  std::string service;
  std::uint32_t pending = 0;
};
/// What is not given stays as it is.
struct UtoSet {
  std::string service;
  bool enabled = true;
  std::optional<std::chrono::seconds> advertise;
  std::optional<std::chrono::seconds> min;
  std::optional<std::chrono::seconds> max;
  std::optional<bool> changeable;
};
struct CacheList {};
struct CacheFlush {};
/// Comes with a stream socket, which the daemon relays. The answer tells how it ended.
struct Connect {
  Endpoint remote;
  ConnectOptions options;
};
struct Reload {};
struct Detach {};
/// Comes with a Channel to the new process, on which the hand-over goes on.
struct Replace {};
/// The answer comes once the installed program has taken over, or has failed.
struct Upgrade {};

}  // namespace request

using Request = std::variant<request::Status, request::Stats, request::Connections,
                             request::Sources, request::Trace, request::KeyShow, request::KeySet,
                             request::KeyRotate, request::LimitSet, request::UtoSet,
                             request::CacheList, request::CacheFlush, request::Connect,
                             request::Reload, request::Detach, request::Replace, request::Upgrade>;

/// Checks a call's words. Throws config::Error.
Request interpret(const Call& call);

/// With the line end.
std::string encode(const Call& call);
/// Throws config::Error.
Request parse_request(std::string_view line);

}  // namespace syngate::daemon
