// The checks that concern more than one value.
#include <fmt/core.h>

#include <set>

#include "config/schema.hpp"
#include "config/text.hpp"
#include "config/values.hpp"

namespace syngate::config {
namespace {

constexpr std::string_view engine_only = R"(has no effect with backend = "kernel")";

bool covers(const Listen& wide, const Listen& narrow) {
  if (!wide.address || wide.address == narrow.address) return true;
  return narrow.address && is_unspecified(*wide.address) &&
         wide.address->is_v4() == narrow.address->is_v4();
}

bool is_ipv4(const Listen& listen) { return listen.address && listen.address->is_v4(); }

/// The gate has a word for every port, but a table entry for each endpoint that names an address.
std::size_t listeners_in(const Listen& listen, const Service& service) {
  const bool by_endpoint =
      listen.address || (is_kernel(service) ? service.options.uto.has_value()
                                            : !service.options.mptcp.addresses.empty());
  return by_endpoint ? listen.last() - listen.port + 1U : 1;
}

class Relations {
 public:
  Relations(const Value& root, Config& config) : root_(root), config_(config) {}

  void check() {
    for (std::size_t i = 0; i < config_.services.size(); ++i) {
      check_service(root_.find("service")->items()[i], config_.services[i]);
    }
    for (std::size_t i = 0; i < config_.forwards.size(); ++i) {
      check_forward(root_.find("forward")->items()[i], config_.forwards[i]);
    }
    if (config_.metrics) claim_socket(*root_.find("metrics"), *config_.metrics, "metrics");
    check_top_level();
  }

 private:
  struct Claim {
    Listen listen;
    bool by_gate;
    std::string owner;
  };

  void warn(const Value& value, std::string_view text) {
    config_.warnings.push_back(value.located(text));
  }

  /// The gate never sees loopback traffic, so a socket there does not meet a service.
  void claim(const Value& value, const Claim& wanted) {
    const auto local = [](const Claim& one) {
      return !one.by_gate && one.listen.address && is_loopback(*one.listen.address);
    };
    for (const Claim& held : claims_) {
      if (held.listen.port > wanted.listen.last() || wanted.listen.port > held.listen.last()) {
        continue;
      }
      if ((held.by_gate && local(wanted)) || (wanted.by_gate && local(held))) continue;
      if (covers(held.listen, wanted.listen) || covers(wanted.listen, held.listen)) {
        value.fail(fmt::format("{} overlaps {} of {}", quote(wanted.listen.to_string()),
                               quote(held.listen.to_string()), held.owner));
      }
    }
    claims_.push_back(wanted);
  }

  void claim_socket(const Value& value, const Endpoint& at, const std::string& owner) {
    const bool both_families = at.address == Address{};
    claim(value,
          {{both_families ? std::nullopt : std::optional(at.address), at.port}, false, owner});
  }

  /// Returns how messages name the table.
  std::string check_shared(const Value& table, const std::string& name,
                           const StreamOptions& options) {
    if (!names_.insert(name).second) {
      table.find("name")->fail(quote(name) + " already names another service or forward");
    }
    if (names_.size() > max_services) {
      table.fail(fmt::format("there are more than {} services and forwards", max_services));
    }
    if (options.uto) {
      const Value& uto = *table.find("uto");
      const std::string warning = uto.here([&] { return check_uto(*options.uto); });
      if (!warning.empty()) warn(uto, warning);
    }
    if (!options.mptcp.enabled && !options.mptcp.addresses.empty()) {
      warn(*table.find("mptcp_addresses"), "has no effect without mptcp = true");
    }
    return fmt::format("{} {}{}", table.key, quote(name),
                       table.file->empty() ? "" : fmt::format(" (line {})", table.line));
  }

  void check_service(const Value& table, const Service& service) {
    const std::string owner = check_shared(table, service.name, service.options);
    const Value& listen = *table.find("listen");
    if (service.listen.empty()) listen.fail("must not be empty");
    for (const Listen& one : service.listen) listeners_ += listeners_in(one, service);
    if (listeners_ > max_listeners) {
      listen.fail(fmt::format(
          "the services have more than {} listeners; a range counts port by port if it names an "
          "address, or has mptcp_addresses or a kernel service's uto",
          max_listeners));
    }
    for (std::size_t i = 0; i < service.listen.size(); ++i) {
      const Listen& one = service.listen[i];
      if (one.address && is_loopback(*one.address)) {
        warn(listen.items()[i], "a loopback address never arrives on the interface");
      }
      claim(listen.items()[i], {one, true, owner});
    }
    prefixes_ += service.allow.size() + service.deny.size();
    if (prefixes_ > max_prefixes) {
      table.fail(fmt::format("allow and deny have more than {} prefixes in all", max_prefixes));
    }
    const MptcpOptions& mptcp = service.options.mptcp;
    if (mptcp.enabled && !mptcp.join_initial && mptcp.addresses.empty()) {
      warn(*table.find("mptcp_join_initial"), "without mptcp_addresses no client can join");
    }
    check_backend(table, service);
  }

  void check_backend(const Value& table, const Service& service) {
    using Kind = Backend::Kind;
    const Kind kind = service.backend.kind;
    if (service.proxy_protocol && kind != Kind::tcp && kind != Kind::unix_socket) {
      table.find("proxy_protocol")->fail(R"(needs a backend of "ADDRESS:PORT" or "unix:PATH")");
    }
    if (service.transparent && kind != Kind::tcp) {
      table.find("transparent")->fail(R"(needs a backend of "ADDRESS:PORT")");
    }
    if (kind != Kind::kernel) {
      if (const Value* value = table.find("firewall")) {
        warn(*value,
             R"(has no effect without backend = "kernel": the firewall never sees this service)");
      }
      return;
    }
    for (const std::string_view key : {"mptcp_addresses", "congestion", "keepalive",
                                       "connect_timeout", "idle_timeout", "handshake_timeout"}) {
      if (const Value* value = table.find(key)) warn(*value, engine_only);
    }
    const ListenOptions& options = service.options;
    if (options.mss != 0 && options.mss < 536) {
      table.find("mss")->fail(R"(must be at least 536 with backend = "kernel")");
    }
    if (options.mss != 0 && options.mss < 1220 && !std::ranges::all_of(service.listen, is_ipv4)) {
      warn(*table.find("mss"), "after a stateless handshake over IPv6, Linux sends up to 1220");
    }
    if (!options.fastopen_cookie) {
      warn(
          *table.find("fastopen_cookie"),
          R"(with backend = "kernel" only counts such SYNs as pending; Linux decides about their data)");
    }
    if (!options.fastopen_early_reply) warn(*table.find("fastopen_early_reply"), engine_only);
    if (options.mptcp.early_reply) warn(*table.find("mptcp_early_reply"), engine_only);
  }

  void check_forward(const Value& table, const Forward& forward) {
    const std::string owner = check_shared(table, forward.name, forward.options);
    claim_socket(*table.find("listen"), forward.listen, owner);
    const auto& source = forward.options.source;
    if (source && source->is_v4() != forward.to.address.is_v4()) {
      table.find("source")->fail("must be of the same address family as `to`");
    }
  }

  void check_top_level() {
    if (config_.services.empty() && config_.forwards.empty()) {
      warn(root_, "there is no [[service]] and no [[forward]]");
    }
    for (std::size_t i = 0; i < config_.tunnels.size(); ++i) {
      if (config_.tunnels[i] != whole_family(config_.tunnels[i].address.is_v4())) continue;
      warn(root_.find("tunnels")->items()[i], "lets anyone who reaches this host forge its source");
    }
    if (config_.limits.connection_buffer > config_.limits.buffer_memory) {
      config_.limits.connection_buffer = config_.limits.buffer_memory;
    }
    if (!config_.keys.secret_file.empty() && config_.keys.rotate < std::chrono::minutes(1)) {
      warn(*root_.find("keys")->find("rotate"),
           "under 1m, nodes' clocks must agree to within half of it");
    }
  }

  const Value& root_;
  Config& config_;
  std::vector<Claim> claims_;
  std::set<std::string> names_;
  std::size_t listeners_ = 0;
  std::size_t prefixes_ = 0;
};

}  // namespace

void check_relations(const Value& root, Config& config) { Relations(root, config).check(); }

}  // namespace syngate::config
