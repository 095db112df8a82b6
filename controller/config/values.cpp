#include "config/values.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <span>

#include "config/text.hpp"

namespace syngate::config {
namespace {

struct Unit {
  std::string_view name;
  std::uint64_t factor;
};

constexpr std::array<Unit, 7> time_units = {{{"d", 86'400'000},
                                             {"h", 3'600'000},
                                             {"m", 60'000},
                                             {"s", 1000},
                                             {"ms", 1},
                                             {"min", 60'000},
                                             {"sec", 1000}}};

constexpr std::array<Unit, 11> size_units = {{{"", 1},
                                              {"b", 1},
                                              {"k", 1 << 10},
                                              {"kib", 1 << 10},
                                              {"kb", 1000},
                                              {"m", 1 << 20},
                                              {"mib", 1 << 20},
                                              {"mb", 1'000'000},
                                              {"g", 1 << 30},
                                              {"gib", 1 << 30},
                                              {"gb", 1'000'000'000}}};

std::string_view take_while(std::string_view& text, std::string_view letters) {
  const std::string_view taken = text.substr(0, text.find_first_not_of(letters));
  text = trim(text.substr(taken.size()));
  return taken;
}

/// Adds up terms of a number and a unit. The sum is capped far above every key's range.
std::optional<std::uint64_t> sum_terms(std::string_view typed, std::span<const Unit> units) {
  const std::string lower = lower_case(trim(typed));
  std::string_view text = lower;
  double sum = 0;
  do {
    const std::string_view digits = take_while(text, "0123456789.");
    const auto unit = std::ranges::find(units, take_while(text, "bcdeghikmns"), &Unit::name);
    double number = 0;
    const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number);
    if (error != std::errc{} || end != digits.end() || unit == units.end()) return std::nullopt;
    if (unit->name.empty() && digits != lower) return std::nullopt;
    sum += number * static_cast<double>(unit->factor);
  } while (!text.empty());
  if (sum > 0 && sum < 1) return std::nullopt;  // Rounding to zero would turn a timeout off.
  return static_cast<std::uint64_t>(std::llround(std::min(sum, 1e15)));
}

std::uint16_t parse_port(std::string_view text) {
  try {
    return static_cast<std::uint16_t>(parse_number(text, 1, 65535));
  } catch (const Error& error) {
    throw Error(fmt::format("the port {}", error.what()));
  }
}

}  // namespace

std::uint64_t parse_number(std::string_view text, std::uint64_t least, std::uint64_t most) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (error != std::errc{} || end != text.data() + text.size() || number < least || number > most) {
    throw Error(fmt::format("{} is out of range: it must be a whole number from {} to {}",
                            quote(text), least, most));
  }
  return number;
}

std::chrono::milliseconds parse_duration(std::string_view text) {
  if (trim(text) == "0") return {};
  if (const auto sum = sum_terms(text, time_units)) return std::chrono::milliseconds(*sum);
  throw Error(fmt::format(R"({} is not a duration, such as "250ms", "90s", "5m", "1h30m" or "7d")",
                          quote(text)));
}

std::string format_duration(std::chrono::milliseconds duration) {
  auto rest = static_cast<std::uint64_t>(std::max<std::int64_t>(duration.count(), 0));
  std::string text;
  for (const Unit& unit : time_units) {
    if (rest >= unit.factor) text += fmt::format("{}{}", rest / unit.factor, unit.name);
    rest %= unit.factor;
  }
  return text.empty() ? "0s" : text;
}

std::uint64_t parse_size(std::string_view text) {
  if (const auto sum = sum_terms(text, size_units)) return *sum;
  throw Error(fmt::format(R"({} is not a size, such as "64KiB", "6MiB" or "1GiB")", quote(text)));
}

Address parse_address(std::string_view text) {
  if (lower_case(text) == "localhost") text = "127.0.0.1";
  if (const auto address = Address::parse(text)) return *address;
  throw Error(fmt::format("{} is not an IP address (names are not looked up)", quote(text)));
}

Endpoint parse_endpoint(std::string_view text) {
  const std::size_t colon = text.rfind(':');
  std::string_view host = text.substr(0, colon);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (colon == std::string_view::npos || host.empty() ||
      (!bracketed && host.find(':') != std::string_view::npos)) {
    throw Error(fmt::format(
        R"({} is not an address and port, such as "192.0.2.1:443" or "[2001:db8::1]:443")",
        quote(text)));
  }
  if (bracketed) host = host.substr(1, host.size() - 2);
  const Endpoint endpoint{parse_address(host), parse_port(text.substr(colon + 1))};
  if (is_multicast(endpoint.address)) {
    throw Error(fmt::format("{} is a multicast or broadcast address", quote(host)));
  }
  return endpoint;
}

Listen parse_listen(std::string_view text) {
  if (text.starts_with("*:")) text.remove_prefix(1);
  // A dash right after the colon is a sign.
  const std::size_t colon = text.rfind(':');
  const std::size_t dash = colon == std::string_view::npos ? colon : text.find('-', colon + 2);
  const std::string_view start = trim(text.substr(0, dash));
  Listen listen;
  if (colon == 0) {
    listen.port = parse_port(start.substr(1));
  } else {
    const Endpoint endpoint = parse_endpoint(start);
    listen = {endpoint.address, endpoint.port};
  }
  if (dash == std::string_view::npos) return listen;
  const std::uint16_t last = parse_port(trim(text.substr(dash + 1)));
  if (last < listen.port) {
    throw Error(fmt::format(R"(the range in {} runs backwards; write "{}-{}")", quote(text), last,
                            listen.port));
  }
  return listen.with_ports(listen.port, last);
}

Prefix parse_prefix(std::string_view text) {
  const std::size_t slash = text.find('/');
  Prefix prefix{parse_address(text.substr(0, slash))};
  if (slash == std::string_view::npos) return prefix;
  const unsigned mapped = text.find(':') == std::string_view::npos ? 96 : 0;
  const auto length = static_cast<unsigned>(parse_number(text.substr(slash + 1), 0, 128 - mapped));
  prefix.length = mapped + length;
  const Address network = masked(prefix.address, prefix.length);
  if (network != prefix.address) {
    throw Error(fmt::format(R"({} has bits set beyond its length; write "{}/{}" or "{}")",
                            quote(text), network.to_string(), length, prefix.address.to_string()));
  }
  return prefix;
}

MptcpAddress parse_mptcp_address(std::string_view text) {
  Endpoint endpoint;
  if (text.starts_with('[') || std::ranges::count(text, ':') == 1) {
    endpoint = parse_endpoint(text);
  } else {
    endpoint.address = parse_address(text);
  }
  if (is_unspecified(endpoint.address) || is_multicast(endpoint.address)) {
    throw Error(fmt::format("{} is not one host's address", quote(text)));
  }
  return {endpoint.address, endpoint.port};
}

Backend parse_backend(std::string_view text) {
  const std::string word = lower_case(text);
  if (word == "echo") return {Backend::Kind::echo};
  if (word == "http") return {Backend::Kind::http};
  if (word == "kernel") return {Backend::Kind::kernel};
  if (word.starts_with("unix:")) {
    if (text.size() == 5) throw Error("unix: needs a socket's path after it");
    return {Backend::Kind::unix_socket, {}, std::string(text.substr(5))};
  }
  if (word.find(':') == std::string::npos || word.find('/') != std::string::npos) {
    throw Error(fmt::format(
        R"({} is none of "ADDRESS:PORT", "unix:PATH", "echo", "http", "kernel")", quote(text)));
  }
  return {Backend::Kind::tcp, parse_endpoint(text)};
}

std::chrono::seconds parse_user_timeout(std::string_view text) {
  constexpr std::chrono::minutes longest{32767};  // RFC 5482 section 3.3: 15 bits of minutes.
  const auto timeout = parse_duration(text);
  const auto seconds = std::chrono::floor<std::chrono::seconds>(timeout);
  if (seconds != timeout || seconds.count() == 0 || seconds > longest) {
    throw Error(fmt::format("{} is out of range: it must be whole seconds from 1s to {}",
                            quote(text), format_duration(longest)));
  }
  return seconds;
}

UtoPolicy parse_advertised_uto(std::string_view text) {
  UtoPolicy policy{.advertise = parse_user_timeout(text)};
  policy.min = std::min(policy.min, policy.advertise);
  policy.max = std::max(policy.max, policy.advertise);
  return policy;
}

std::string check_uto(const UtoPolicy& policy) {
  if (policy.min > policy.max) {
    throw Error(fmt::format("min ({}) is above max ({})", format_duration(policy.min),
                            format_duration(policy.max)));
  }
  if (policy.min < std::chrono::seconds(100)) {
    return fmt::format(
        "min is {}, under the 100s that RFC 5482 advises: a peer can make connections end early",
        format_duration(policy.min));
  }
  if (policy.advertise < policy.min || policy.advertise > policy.max) {
    return "advertise lies outside min and max, so this side keeps to the limit, not to it";
  }
  return {};
}

std::string Listen::ports_text() const {
  return last_port != 0 ? fmt::format("{}-{}", port, last_port) : std::to_string(port);
}

std::string Listen::to_string() const {
  const std::string first = address ? Endpoint{*address, port}.to_string() : ":";
  return first.substr(0, first.rfind(':') + 1) + ports_text();
}

std::string Backend::to_string() const {
  switch (kind) {
    case Kind::tcp: return endpoint.to_string();
    case Kind::unix_socket: return "unix:" + path;
    case Kind::echo: return "echo";
    case Kind::http: return "http";
    case Kind::kernel: break;
  }
  return "kernel";
}

}  // namespace syngate::config
