#include "daemon/cache_store.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <boost/algorithm/hex.hpp>
#include <cstdio>
#include <sstream>

#include "config/values.hpp"
#include "keys/key.hpp"
#include "keys/sealed.hpp"
#include "sys/error.hpp"
#include "sys/file.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

constexpr std::string_view cache_kind = "cookies";
constexpr unsigned cache_version = 1;
constexpr unsigned ticks_between_saves = 5;
constexpr std::size_t largest_cache_file = std::size_t{8} << 20;
constexpr std::array<std::string_view, 4> failure_words = {"data_not_acknowledged", "icmp",
                                                           "silence", "no_cookie"};

std::string next_word(std::istream& words) {
  std::string word;
  if (!(words >> word)) throw config::Error("a record is cut short");
  return word;
}

template <class Number>
Number next_number(std::istream& words, Number most = std::numeric_limits<Number>::max()) {
  return static_cast<Number>(config::parse_number(next_word(words), 0, most));
}

runtime::CookieRecord read_cookie(std::istream& words) {
  runtime::CookieRecord record{config::parse_address(next_word(words)),
                               config::parse_address(next_word(words))};
  engine::CachedCookie& entry = record.cookie;
  if (const std::string hex = next_word(words); hex != "-") {
    if (hex.size() % 2 != 0 || hex.size() > 2 * entry.cookie.size() ||
        hex.find_first_not_of("0123456789abcdef") != std::string::npos) {
      throw config::Error("a cookie is not up to 16 bytes in hex");
    }
    boost::algorithm::unhex(hex, entry.cookie.begin());
    entry.length = static_cast<std::uint8_t>(hex.size() / 2);
  }
  entry.experimental = next_number<unsigned>(words, 1) == 1;
  entry.mss = next_number<std::uint16_t>(words);
  entry.rtt = Duration(next_number<std::uint32_t>(words));
  return record;
}

runtime::FailureRecord read_failure(std::istream& words) {
  runtime::FailureRecord record{
      config::parse_address(next_word(words)),
      {config::parse_address(next_word(words)), next_number<std::uint16_t>(words)}};
  const auto* const why = std::ranges::find(failure_words, next_word(words));
  if (why == failure_words.end()) throw config::Error("a failure has an unknown cause");
  record.why = static_cast<engine::FastOpenFailure>(why - failure_words.begin());
  record.failures = next_number<std::uint32_t>(words);
  record.blocked_until += std::chrono::seconds(next_number(words, std::uint64_t{1} << 40));
  return record;
}

}  // namespace

std::string_view to_string(engine::FastOpenFailure why) {
  return failure_words.at(static_cast<std::size_t>(why));
}

std::string serialize(const runtime::CacheContents& contents) {
  std::string body;
  for (const auto& [local, remote, entry] : contents.cookies) {
    const std::string hex = keys::to_hex(std::span(entry.cookie).first(entry.length));
    body += fmt::format("cookie {} {} {} {:d} {} {}\n", local.to_string(), remote.to_string(),
                        hex.empty() ? "-" : hex, entry.experimental, entry.mss, entry.rtt.count());
  }
  for (const runtime::FailureRecord& record : contents.failures) {
    body +=
        fmt::format("failure {} {} {} {} {} {}\n", record.local.to_string(),
                    record.remote.address.to_string(), record.remote.port, to_string(record.why),
                    record.failures, record.blocked_until.time_since_epoch().count());
  }
  return keys::seal(cache_kind, cache_version, body);
}

runtime::CacheContents parse_cache(std::string_view bytes) {
  std::istringstream words{std::string(keys::unseal(cache_kind, cache_version, bytes))};
  runtime::CacheContents contents;
  for (std::string kind; words >> kind;) {
    if (kind == "cookie") {
      contents.cookies.push_back(read_cookie(words));
    } else if (kind == "failure") {
      contents.failures.push_back(read_failure(words));
    } else {
      throw config::Error("it has a line that does not belong");
    }
  }
  return contents;
}

CacheStore::CacheStore(runtime::MapCookieCache& cache, const std::string& state_dir)
    : cache_(cache), path_(cache_path(state_dir)) {
  try {
    if (const auto bytes = sys::read_file(path_, largest_cache_file)) {
      cache_.restore(parse_cache(*bytes));
    }
  } catch (const std::runtime_error& error) {
    const std::string aside = path_ + ".damaged";
    const bool moved = std::rename(path_.c_str(), aside.c_str()) == 0;
    sys::log(sys::LogLevel::warning, "the cookie cache {} is damaged ({}); starting with none{}",
             path_, error.what(), moved ? ", and the file is now " + aside : "");
  }
  saved_revision_ = cache_.revision();
}

CacheStore::~CacheStore() { save(); }

void CacheStore::tick() {
  if (rest_ > 0) --rest_;
  if (rest_ == 0) save();
}

void CacheStore::save() {
  const std::uint64_t revision = cache_.revision();
  if (revision == saved_revision_ || path_.empty()) return;
  rest_ = ticks_between_saves;
  try {
    sys::write_file(path_, serialize(cache_.contents()));
    saved_revision_ = revision;
    failing_ = false;
  } catch (const sys::Error& error) {
    if (!std::exchange(failing_, true)) sys::log_line(sys::LogLevel::warning, error.what());
  }
}

}  // namespace syngate::daemon
