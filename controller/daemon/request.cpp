#include "daemon/request.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "config/text.hpp"
#include "config/values.hpp"
#include "daemon/json.hpp"
#include "dataplane/counters.hpp"

namespace syngate::daemon {
namespace {

constexpr int protocol_version = 1;

const std::string& argument(const Call& call, std::size_t place) {
  if (place >= call.arguments.size()) throw config::Error(call.command + " needs more arguments");
  return call.arguments[place];
}

template <class Number>
auto number_from(Number least, Number most) {
  return [=](std::string_view text) {
    return static_cast<Number>(config::parse_number(text, least, most));
  };
}

/// A verdict stands for all of its reasons.
std::vector<sg_reason> parse_reasons(std::string_view text) {
  std::vector<sg_reason> chosen;
  do {
    const std::string word = config::lower_case(config::next_field(text, ','));
    const std::size_t before = chosen.size();
    std::vector<std::string_view> names;
    for (const dataplane::ReasonInfo& reason : dataplane::reasons) {
      if (word == reason.name || word == dataplane::to_string(reason.verdict)) {
        chosen.push_back(static_cast<sg_reason>(names.size()));
      }
      names.push_back(reason.name);
    }
    if (chosen.size() == before) {
      throw config::Error(fmt::format(R"(there is no reason {}; the nearest is "{}")",
                                      config::quote(word), config::nearest(word, names)));
    }
  } while (!text.empty());
  return chosen;
}

std::vector<std::string> parse_states(std::string_view text) {
  const std::vector<std::string_view> names = {"syn-sent",   "syn-received", "established",
                                               "fin-wait-1", "fin-wait-2",   "close-wait",
                                               "closing",    "last-ack"};
  std::vector<std::string> chosen;
  do {
    std::string word = config::lower_case(config::next_field(text, ','));
    std::ranges::replace(word, '_', '-');
    if (word == "syn-recv") word = "syn-received";  // As ss has it.
    if (std::ranges::count(names, word) == 0) {
      throw config::Error(fmt::format(R"(there is no state {}; the nearest is "{}")",
                                      config::quote(word), config::nearest(word, names)));
    }
    for (char& letter : word) letter = static_cast<char>(std::toupper(letter));
    chosen.push_back(std::move(word));
  } while (!text.empty());
  return chosen;
}

request::Connections read_connections(const Call& call) {
  request::Connections connections{.service = call.get("service").value_or("")};
  call.read("limit", connections.limit, number_from<std::size_t>(0, 100'000));
  call.read("state", connections.states, parse_states);
  call.read("host", connections.host, config::parse_prefix);
  return connections;
}

request::Sources read_sources(const Call& call) {
  request::Sources sources{.service = call.get("service").value_or("")};
  call.read("limit", sources.limit, number_from<std::size_t>(0, 100'000));
  return sources;
}

request::Trace read_trace(const Call& call) {
  request::Trace trace{.service = call.get("service").value_or(""), .frames = call.has("pcap")};
  call.read("host", trace.host, config::parse_prefix);
  call.read("port", trace.port, number_from<std::uint16_t>(1, 65535));
  call.read("reason", trace.reasons, parse_reasons);
  call.read("rate", trace.rate, number_from<std::uint32_t>(1, 100'000));
  return trace;
}

bool parse_truth(std::string_view text) {
  const std::string word = config::lower_case(text);
  if (word != "true" && word != "false") {
    throw config::Error(config::quote(text) + " is neither true nor false");
  }
  return word == "true";
}

request::UtoSet read_uto_set(const Call& call) {
  request::UtoSet change{.service = argument(call, 0)};
  const std::string first = config::lower_case(argument(call, 1));
  if (call.arguments.size() == 2 && (first == "on" || first == "off")) {
    change.enabled = first == "on";
    return change;
  }
  for (std::size_t place = 1; place < call.arguments.size(); ++place) {
    const std::string_view word = call.arguments[place];
    const std::size_t equals = word.find('=');
    const std::string name =
        equals == std::string_view::npos ? "" : config::lower_case(word.substr(0, equals));
    const std::string_view value = word.substr(equals + 1);
    if (name == "advertise") {
      change.advertise = config::parse_user_timeout(value);
    } else if (name == "min") {
      change.min = config::parse_user_timeout(value);
    } else if (name == "max") {
      change.max = config::parse_user_timeout(value);
    } else if (name == "changeable") {
      change.changeable = parse_truth(value);
    } else {
      throw config::Error(config::quote(word) +
                          " is none of on, off, advertise=DURATION, min=DURATION, max=DURATION, "
                          "changeable=true|false");
    }
  }
  return change;
}

std::chrono::milliseconds parse_connect_timeout(std::string_view text) {
  const auto timeout = config::parse_duration(text);
  if (timeout.count() == 0 || timeout > std::chrono::hours(1)) {
    throw config::Error("it must be from 1ms to 1h");
  }
  return timeout;
}

request::Connect read_connect(const Call& call) {
  request::Connect connect{.remote = config::parse_endpoint(argument(call, 0))};
  ConnectOptions& options = connect.options;
  options.fastopen = call.has("fastopen");
  options.mptcp.enabled = call.has("mptcp");
  call.read("uto", options.uto, config::parse_advertised_uto);
  call.read("source", options.source, config::parse_address);
  call.read("timeout", options.connect_timeout, parse_connect_timeout);
  return connect;
}

}  // namespace

Request interpret(const Call& call) {
  const std::string& command = call.command;
  if (command == "status") return request::Status{};
  if (command == "stats") return request::Stats{call.get("service").value_or("")};
  if (command == "connections") return read_connections(call);
  if (command == "sources") return read_sources(call);
  if (command == "trace") return read_trace(call);
  if (command == "key show") return request::KeyShow{call.has("reveal")};
  if (command == "key set") return request::KeySet{keys::parse_keys(argument(call, 0))};
  if (command == "key rotate") return request::KeyRotate{};
  if (command == "limit set") {
    const auto pending = number_from<std::uint32_t>(0, config::max_fastopen_pending);
    return request::LimitSet{argument(call, 0), pending(argument(call, 1))};
  }
  if (command == "uto set") return read_uto_set(call);
  if (command == "cache list") return request::CacheList{};
  if (command == "cache flush") return request::CacheFlush{};
  if (command == "connect") return read_connect(call);
  if (command == "reload") return request::Reload{};
  if (command == "replace") return request::Replace{};
  if (command == "upgrade") return request::Upgrade{};
  if (command == "detach") return request::Detach{};
  throw config::Error("the daemon has no command " + config::quote(command));
}

std::string to_line(const Json& value) {
  return value.dump(-1, ' ', false, Json::error_handler_t::replace) + '\n';
}

std::string encode(const Call& call) {
  Json options = Json::object();
  for (const auto& [name, value] : call.options) options[name] = value;
  return to_line({{"version", protocol_version},
                  {"command", call.command},
                  {"arguments", call.arguments},
                  {"options", options}});
}

Request parse_request(std::string_view line) {
  if (line.size() > max_request_size) {
    throw config::Error(fmt::format("a request has at most {} bytes", max_request_size));
  }
  Call call;
  try {
    const Json request = Json::parse(line);
    if (request.at("version") != protocol_version) {
      throw config::Error("the daemon is another version of syngate; restart it");
    }
    request.at("command").get_to(call.command);
    request.at("arguments").get_to(call.arguments);
    for (const auto& [name, value] : request.at("options").get_ref<const Json::object_t&>()) {
      value.get_to(call.options[name]);
    }
  } catch (const Json::exception&) {
    // The library's text would repeat the request, which may hold a key.
    throw config::Error("a request is a JSON object of version, command, arguments and options");
  }
  return interpret(call);
}

}  // namespace syngate::daemon
