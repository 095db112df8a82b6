#include "keys/state.hpp"

#include <fmt/core.h>

#include <sstream>

#include "config/values.hpp"
#include "keys/sealed.hpp"

namespace syngate::keys {
namespace {

constexpr std::string_view state_kind = "keys";
constexpr unsigned state_version = 1;

std::int64_t parse_count(std::string_view text) {
  constexpr std::uint64_t most = std::uint64_t{1} << 40;
  const bool negative = text.starts_with('-');
  const auto count = config::parse_number(text.substr(negative ? 1 : 0), 0, most);
  return negative ? -static_cast<std::int64_t>(count) : static_cast<std::int64_t>(count);
}

}  // namespace

std::string serialize(const State& state) {
  std::string body = fmt::format("origin {}\nfirst_epoch {}\nchanged {}\n",
                                 state.origin.time_since_epoch().count(), state.first_epoch,
                                 state.changed.time_since_epoch().count());
  if (state.secret) body += fmt::format("secret {}\n", to_hex(*state.secret));
  for (const Key& key : state.fixed) body += fmt::format("fixed {}\n", format_key(key));
  for (const Key& key : state.carried) body += fmt::format("carried {}\n", format_key(key));
  return seal(state_kind, state_version, body);
}

State parse_state(std::string_view bytes) {
  std::istringstream lines{std::string(unseal(state_kind, state_version, bytes))};
  State state;
  for (std::string name, value; lines >> name >> value;) {
    if (name == "origin") {
      state.origin = WallTime(std::chrono::seconds(parse_count(value)));
    } else if (name == "first_epoch") {
      state.first_epoch = parse_count(value);
    } else if (name == "changed") {
      state.changed = WallTime(std::chrono::seconds(parse_count(value)));
    } else if (name == "secret") {
      state.secret = parse_secret(value);
    } else if (name == "fixed" && state.fixed.size() < 2) {
      state.fixed.push_back(parse_keys(value).front());
    } else if (name == "carried" && state.carried.size() < 3) {
      state.carried.push_back(parse_keys(value).front());
    } else {
      throw config::Error("it has a line that does not belong");
    }
  }
  return state;
}

}  // namespace syngate::keys
