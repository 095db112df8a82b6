#include "config/schema.hpp"

#include <fmt/core.h>
#include <net/if.h>
#include <sched.h>
#include <sys/un.h>

#include <algorithm>
#include <array>

#include "config/text.hpp"
#include "config/values.hpp"
#include "syngate/abi/limits.h"

namespace syngate::config {
namespace {

using namespace std::chrono_literals;

constexpr std::array<std::string_view, 4> attach_words = {"auto", "native", "generic", "tc"};
constexpr std::array<std::string_view, 2> syn_cookie_words = {"auto", "always"};
constexpr std::array<std::string_view, 2> firewall_words = {"respect", "ignore"};
constexpr std::size_t longest_socket_path = sizeof(sockaddr_un::sun_path) - 1;
constexpr std::chrono::hours a_year{365 * 24};

template <class Target>
struct KeyReader {
  std::string_view name;
  void (*read)(const Value&, Target&);
  bool required = false;
};
template <class Target>
using Table = std::vector<KeyReader<Target>>;

[[noreturn]] void refuse_unknown(const Value& value, std::span<const std::string_view> names) {
  const std::string_view name = value.name();
  const std::string_view closest = nearest(name, names);
  // In TOML a key belongs to the last header above it, which people often overlook.
  if (name != value.key && std::ranges::count(known_keys(), name) != 0) {
    value.fail("unknown key here; it belongs at the top, above the first [table]");
  }
  value.fail(fmt::format("unknown key; the nearest is \"{}\"", closest));
}

template <class Target>
void read_table(const Value& table, const Table<Target>& keys, Target& target) {
  if (table.type != Value::Type::table) table.fail("must be a table");
  std::vector<std::string_view> names;
  for (const auto& key : keys) names.push_back(key.name);
  for (const Value& value : table.children) {
    const auto key = std::ranges::find(keys, value.name(), &KeyReader<Target>::name);
    if (key == keys.end()) refuse_unknown(value, names);
    key->read(value, target);
  }
  for (const auto& key : keys) {
    if (key.required && table.find(key.name) == nullptr) {
      table.fail(fmt::format("the key \"{}\" is missing", key.name));
    }
  }
}

template <class Item>
std::vector<Item> read_list(const Value& value, Item (*parser)(std::string_view)) {
  std::vector<Item> list;
  for (const Value& item : value.items()) list.push_back(item.as(parser));
  return list;
}

std::string read_name(const Value& value) {
  std::string name = value.text();
  if (name.size() > 64) value.fail("is longer than 64 bytes");
  if (name.starts_with('-')) value.fail("must not start with a dash, as options do");
  return name;
}

const Table<UtoPolicy>& uto_keys() {
  static const Table<UtoPolicy> keys = {
      {"advertise", [](auto& v, auto& uto) { uto.advertise = v.as(parse_user_timeout); }},
      {"min", [](auto& v, auto& uto) { uto.min = v.as(parse_user_timeout); }},
      {"max", [](auto& v, auto& uto) { uto.max = v.as(parse_user_timeout); }},
      {"changeable", [](auto& v, auto& uto) { uto.changeable = v.boolean(); }},
  };
  return keys;
}

std::optional<UtoPolicy> read_uto(const Value& value) {
  UtoPolicy policy;
  if (value.type == Value::Type::boolean)
    return value.boolean() ? std::optional(policy) : std::nullopt;
  read_table(value, uto_keys(), policy);
  return policy;
}

const Table<MptcpAddress>& mptcp_address_keys() {
  static const Table<MptcpAddress> keys = {
      {"address",
       [](auto& v, auto& entry) {
         const MptcpAddress parsed = v.as(parse_mptcp_address);
         entry = {parsed.address, parsed.port, entry.backup};
       },
       true},
      {"backup", [](auto& v, auto& entry) { entry.backup = v.boolean(); }},
  };
  return keys;
}

void read_mptcp_addresses(const Value& value, MptcpOptions& mptcp) {
  if (value.items().size() > 7) value.fail("has more than 7 addresses");
  for (const Value& item : value.items()) {
    MptcpAddress entry;
    if (item.type == Value::Type::table) {
      read_table(item, mptcp_address_keys(), entry);
    } else {
      entry = item.as(parse_mptcp_address);
    }
    mptcp.addresses.push_back(entry);
  }
}

/// Adds the keys that services and forwards share.
template <class Target>
Table<Target> with_stream_keys(Table<Target> own) {
  const Table<Target> shared = {
      {"name", [](auto& v, auto& to) { to.name = read_name(v); }, true},
      {"fastopen", [](auto& v, auto& to) { to.options.fastopen = v.boolean(); }},
      {"mptcp", [](auto& v, auto& to) { to.options.mptcp.enabled = v.boolean(); }},
      {"mptcp_checksum", [](auto& v, auto& to) { to.options.mptcp.checksum = v.boolean(); }},
      {"mptcp_addresses", [](auto& v, auto& to) { read_mptcp_addresses(v, to.options.mptcp); }},
      {"uto", [](auto& v, auto& to) { to.options.uto = read_uto(v); }},
      {"congestion",
       [](auto& v, auto& to) {
         to.options.congestion = static_cast<Congestion>(v.word(congestion_words));
       }},
      {"keepalive", [](auto& v, auto& to) { to.options.keepalive = v.seconds(0s, 30 * 24h); }},
      {"hop_limit",
       [](auto& v, auto& to) {
         to.options.hop_limit = static_cast<std::uint8_t>(v.number(1, 255));
       }},
      {"dscp",
       [](auto& v, auto& to) { to.options.dscp = static_cast<std::uint8_t>(v.number(0, 63)); }},
      {"mss", [](auto& v,
                 auto& to) { to.options.mss = static_cast<std::uint16_t>(v.number(216, 65'495)); }},
      {"idle_timeout", [](auto& v, auto& to) { to.idle_timeout = v.duration(0s, 30 * 24h); }},
  };
  own.insert(own.begin(), shared.begin(), shared.end());
  return own;
}

Endpoint read_destination(const Value& value) {
  const Endpoint endpoint = value.as(parse_endpoint);
  if (is_unspecified(endpoint.address) || is_loopback(endpoint.address)) {
    value.fail("must be another host, reached through the interface");
  }
  return endpoint;
}

Backend read_backend(const Value& value) {
  Backend backend = value.as(parse_backend);
  if (backend.kind == Backend::Kind::unix_socket) backend.path = value.absolute(backend.path);
  if (backend.path.size() > longest_socket_path) {
    value.fail(fmt::format("a socket's path has at most {} bytes", longest_socket_path));
  }
  return backend;
}

const Table<Service>& service_keys() {
  static const auto keys = with_stream_keys<Service>({
      {"listen", [](auto& v, auto& s) { s.listen = read_list(v, parse_listen); }, true},
      {"backend", [](auto& v, auto& s) { s.backend = read_backend(v); }, true},
      {"proxy_protocol", [](auto& v, auto& s) { s.proxy_protocol = v.boolean(); }},
      {"transparent", [](auto& v, auto& s) { s.transparent = v.boolean(); }},
      {"connect_timeout", [](auto& v, auto& s) { s.connect_timeout = v.duration(1ms, 1h); }},
      {"allow", [](auto& v, auto& s) { s.allow = read_list(v, parse_prefix); }},
      {"deny", [](auto& v, auto& s) { s.deny = read_list(v, parse_prefix); }},
      {"syn_cookies",
       [](auto& v, auto& s) { s.syn_cookies = static_cast<SynCookies>(v.word(syn_cookie_words)); }},
      {"syn_rate_threshold",
       [](auto& v, auto& s) { s.syn_rate_threshold = v.number(1, 100'000'000); }},
      {"half_open_threshold",
       [](auto& v, auto& s) { s.half_open_threshold = v.number(1, 1'000'000); }},
      {"handshake_timeout",
       [](auto& v, auto& s) { s.options.handshake_timeout = v.duration(1s, 1h); }},
      {"fastopen_pending",
       [](auto& v, auto& s) { s.fastopen_pending = v.number(0, max_fastopen_pending); }},
      {"fastopen_cookie", [](auto& v, auto& s) { s.options.fastopen_cookie = v.boolean(); }},
      {"fastopen_early_reply",
       [](auto& v, auto& s) { s.options.fastopen_early_reply = v.boolean(); }},
      {"fastopen_timeout",
       [](auto& v, auto& s) { s.options.fastopen_timeout = v.duration(100ms, 2min); }},
      {"mptcp_early_reply", [](auto& v, auto& s) { s.options.mptcp.early_reply = v.boolean(); }},
      {"mptcp_join_initial", [](auto& v, auto& s) { s.options.mptcp.join_initial = v.boolean(); }},
      {"firewall",
       [](auto& v, auto& s) { s.firewall = static_cast<Firewall>(v.word(firewall_words)); }},
      {"cgroup", [](auto& v, auto& s) { s.cgroup = v.path(); }},
  });
  return keys;
}

const Table<Forward>& forward_keys() {
  static const auto keys = with_stream_keys<Forward>({
      {"listen", [](auto& v, auto& f) { f.listen = v.as(parse_endpoint); }, true},
      {"to", [](auto& v, auto& f) { f.to = read_destination(v); }, true},
      {"source", [](auto& v, auto& f) { f.options.source = v.as(parse_address); }},
      {"connect_timeout",
       [](auto& v, auto& f) { f.options.connect_timeout = v.duration(1ms, 1h); }},
      {"fastopen_wait", [](auto& v, auto& f) { f.options.fastopen_wait = v.duration(0ms, 10s); }},
      {"fail_on_soft_error", [](auto& v, auto& f) { f.options.fail_on_soft_error = v.boolean(); }},
      {"ecn", [](auto& v, auto& f) { f.options.ecn = v.boolean(); }},
  });
  return keys;
}

/// A secret that was put here by mistake must not go on into messages as a path.
std::string read_secret_path(const Value& value) {
  const std::string text = value.text();
  if (text.size() == 64 && text.find_first_not_of("0123456789abcdefABCDEF") == std::string::npos) {
    value.fail("must be the path of a file that holds the secret, not the secret itself");
  }
  return value.path();
}

const Table<KeySettings>& secret_keys() {
  static const Table<KeySettings> keys = {
      {"secret_file", [](auto& v, auto& k) { k.secret_file = read_secret_path(v); }},
      {"rotate", [](auto& v, auto& k) { k.rotate = v.seconds(1s, a_year); }},
  };
  return keys;
}

const Table<engine::Limits>& limit_keys() {
  constexpr std::uint32_t most = 1 << 24;
  constexpr std::size_t kib = 1024;
  constexpr std::size_t gib = kib * kib * kib;
  static const Table<engine::Limits> keys = {
      {"connections", [](auto& v, auto& l) { l.connections = v.number(1, most); }},
      {"half_open", [](auto& v, auto& l) { l.half_open = v.number(1, most); }},
      {"half_open_joins", [](auto& v, auto& l) { l.half_open_joins = v.number(0, most); }},
      {"time_wait", [](auto& v, auto& l) { l.time_wait = v.number(1, most); }},
      {"buffer_memory", [](auto& v, auto& l) { l.buffer_memory = v.size(1024 * kib, 1024 * gib); }},
      {"connection_buffer", [](auto& v, auto& l) { l.connection_buffer = v.size(64 * kib, gib); }},
      {"long_timeouts_per_peer",
       [](auto& v, auto& l) { l.long_timeouts_per_peer = v.number(0, most); }},
      {"resets_per_second", [](auto& v, auto& l) { l.resets_per_second = v.number(0, most); }},
  };
  return keys;
}

const Table<WorkerOptions>& worker_keys() {
  static const Table<WorkerOptions> keys = {
      {"cpus",
       [](auto& v, auto& w) {
         for (const Value& cpu : v.items()) w.cpus.push_back(cpu.number(0, CPU_SETSIZE - 1));
       }},
      {"zero_copy", [](auto& v, auto& w) { w.zero_copy = v.boolean(); }},
      {"busy_poll_us", [](auto& v, auto& w) { w.busy_poll = Duration(v.number(0, 1'000'000)); }},
  };
  return keys;
}

template <class Target>
void read_tables(const Value& value, const Table<Target>& keys, std::vector<Target>& list) {
  for (const Value& item : value.items()) read_table(item, keys, list.emplace_back());
}

void read_interfaces(const Value& value, Config& config) {
  if (value.items().empty()) value.fail("must name an interface");
  if (value.items().size() > SG_MAX_INTERFACES) {
    value.fail(fmt::format("has more than {} interfaces", SG_MAX_INTERFACES));
  }
  for (const Value& item : value.items()) {
    std::string name = item.text();
    if (name.size() >= IFNAMSIZ || name.find_first_of("/: ") != std::string::npos) {
      item.fail(quote(name) + " cannot be an interface's name; `ip link` lists them");
    }
    if (std::ranges::count(config.interfaces, name) != 0)
      item.fail(quote(name) + " is named twice");
    config.interfaces.push_back(std::move(name));
  }
}

void read_tunnels(const Value& value, Config& config) {
  config.tunnels = read_list(value, parse_prefix);
  if (config.tunnels.size() > max_tunnels) {
    value.fail(fmt::format("has more than {} prefixes", max_tunnels));
  }
}

void read_vlans(const Value& value, Config& config) {
  config.vlans.emplace();
  for (const Value& item : value.items()) {
    config.vlans->push_back(static_cast<std::uint16_t>(item.number(1, SG_MAX_VLAN)));
  }
}

Endpoint read_metrics(const Value& value) {
  const Listen listen = value.as(parse_listen);
  if (listen.last_port != 0) value.fail("takes one port, not a range");
  return {listen.address.value_or(Address{}), listen.port};
}

const Table<Config>& root_keys() {
  static const Table<Config> keys = {
      {"interface", read_interfaces, true},
      {"attach", [](auto& v, auto& c) { c.attach = static_cast<Attach>(v.word(attach_words)); }},
      {"vlans", read_vlans},
      {"tunnels", read_tunnels},
      {"state_dir", [](auto& v, auto& c) { c.state_dir = v.path(); }},
      {"run_dir", [](auto& v, auto& c) { c.run_dir = v.path(); }},
      {"metrics", [](auto& v, auto& c) { c.metrics = read_metrics(v); }},
      {"drain", [](auto& v, auto& c) { c.drain = v.duration(0s, 24h); }},
      {"keys", [](auto& v, auto& c) { read_table(v, secret_keys(), c.keys); }},
      {"limits", [](auto& v, auto& c) { read_table(v, limit_keys(), c.limits); }},
      {"workers", [](auto& v, auto& c) { read_table(v, worker_keys(), c.workers); }},
      {"service", [](auto& v, auto& c) { read_tables(v, service_keys(), c.services); }},
      {"forward", [](auto& v, auto& c) { read_tables(v, forward_keys(), c.forwards); }},
  };
  return keys;
}

}  // namespace

Config read_keys(const Value& root) {
  Config config;
  read_table(root, root_keys(), config);
  return config;
}

std::vector<std::string> known_keys() {
  std::vector<std::string> names;
  const auto add = [&](const std::string& prefix, const auto& keys) {
    for (const auto& key : keys) names.push_back(prefix + std::string(key.name));
  };
  add("", root_keys());
  add("keys.", secret_keys());
  add("limits.", limit_keys());
  add("workers.", worker_keys());
  add("service.", service_keys());
  add("forward.", forward_keys());
  for (const std::string table : {"service.", "forward."}) {
    add(table + "uto.", uto_keys());
    add(table + "mptcp_addresses.", mptcp_address_keys());
  }
  return names;
}

std::string_view to_string(Attach attach) { return attach_words[static_cast<std::size_t>(attach)]; }

std::string_view to_string(SynCookies mode) {
  return syn_cookie_words[static_cast<std::size_t>(mode)];
}

}  // namespace syngate::config
