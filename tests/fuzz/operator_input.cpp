// What an operator or a damaged disk can hand the daemon. config::Error is the only refusal.

#include "config/config.hpp"
#include "daemon/cache_store.hpp"
#include "daemon/request.hpp"
#include "kernel/journal.hpp"
#include "keys/sealed.hpp"
#include "keys/state.hpp"
#include "targets.hpp"

namespace syngate::fuzz {
namespace {

std::string_view as_text(Bytes input) {
  return {reinterpret_cast<const char*>(input.data()), input.size()};
}

template <typename Parse>
auto attempt(Parse parse, std::string_view text) -> std::optional<decltype(parse(text))> {
  try {
    return parse(text);
  } catch (const config::Error& error) {
    require(*error.what() != '\0', "a refusal gives its cause");
    return std::nullopt;
  }
}

// Tab-separated words: the command, then arguments and --name=value options.
daemon::Call call_of(std::string_view text) {
  const auto next = [&text] {
    const std::string word{text.substr(0, text.find('\t'))};
    text.remove_prefix(std::min(word.size() + 1, text.size()));
    return word;
  };
  daemon::Call call{next()};
  while (!text.empty()) {
    const std::string word = next();
    const auto equals = word.find('=');
    if (word.starts_with("--") && equals != std::string::npos) {
      call.options[word.substr(2, equals - 2)] = word.substr(equals + 1);
    } else {
      call.arguments.push_back(word);
    }
  }
  return call;
}

}  // namespace

void control_request(Bytes input) {
  attempt(daemon::parse_request, as_text(input));
  attempt(daemon::parse_request, daemon::encode(call_of(as_text(input))));
}

void config_file(Bytes input) {
  try {
    config::parse(as_text(input), "f");
  } catch (const config::Error& error) {
    const std::string_view text = error.what();
    require(text.starts_with("f:") && std::isdigit(text[2]) != 0, "a refusal names file and line");
    require(text.find('\x1b') == std::string_view::npos, "a refusal holds no terminal escape");
  }
}

// The bytes are tried as a whole file, and as the body of one whose checksum is right.
void stored_state(Bytes input) {
  const std::string_view text = as_text(input);
  attempt(keys::parse_secret, text);
  attempt(keys::parse_keys, text);
  attempt(keys::parse_state, text);
  if (const auto state = attempt(keys::parse_state, keys::seal("keys", 1, text))) {
    require(keys::parse_state(serialize(*state)) == *state, "the key file survives a round trip");
  }
  if (const auto cache = attempt(daemon::parse_cache, keys::seal("cookies", 1, text))) {
    const std::string saved = daemon::serialize(*cache);
    require(daemon::serialize(daemon::parse_cache(saved)) == saved, "so does the cookie cache");
  }
  if (const auto journal = kernel::parse_journal(std::string(text), "boot")) {
    require(kernel::parse_journal(kernel::serialize(*journal, "boot"), "boot") == journal,
            "so does the record of settings");
  }
}

}  // namespace syngate::fuzz
