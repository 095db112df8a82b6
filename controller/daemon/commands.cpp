#include "daemon/commands.hpp"

#include <nlohmann/json.hpp>

#include "config/values.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/socket_address.hpp"

namespace syngate::daemon {
namespace {

using sys::LogLevel;

/// Beyond it a trace's packets are left out, and counted as lost.
constexpr std::size_t largest_trace_backlog = std::size_t{4} << 20;

void send_result(Client& client, Json result) {
  client.send(to_line({{"result", std::move(result)}}));
}

void send_error(Client& client, std::string_view text, int exit_code) {
  client.send(to_line({{"error", text}, {"exit", exit_code}}));
}

std::string_view explain(StreamError error) {
  switch (error) {
    case StreamError::refused: return "the server refused it";
    case StreamError::unreachable: return "the server is unreachable through this interface";
    case StreamError::reset: return "the server reset it";
    case StreamError::timed_out: return "it timed out";
    case StreamError::protocol: return "the server broke the protocol";
    case StreamError::exhausted: return "this host has no room or no source port for it";
    case StreamError::aborted:
    case StreamError::none: break;
  }
  return "this host aborted it";
}

/// What a new process has been offered must stay true.
constexpr auto changes_daemon = []<class Kind>(const Kind&) {
  return std::disjunction_v<
      std::is_same<Kind, request::KeySet>, std::is_same<Kind, request::KeyRotate>,
      std::is_same<Kind, request::LimitSet>, std::is_same<Kind, request::UtoSet>,
      std::is_same<Kind, request::CacheFlush>>;
};

void require_own_address(const Address& source) {
  const sys::SocketAddress address(Endpoint{source, 0});
  const sys::Fd socket(::socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (::bind(socket.get(), address.get(), address.size()) != 0 && errno == EADDRNOTAVAIL) {
    throw sys::Error("connect from " + source.to_string(), "this host has no such address");
  }
}

}  // namespace

Commands::Commands(Reactor& reactor, Node& node, keys::Keyring& keyring, Lifecycle& lifecycle)
    : reactor_(reactor), node_(node), keyring_(keyring), lifecycle_(lifecycle) {}

void Commands::serve(std::string_view line, const ClientPtr& client) {
  try {
    const auto carry_out = [&](const auto& request) { return run(request, client); };
    const Request request = parse_request(line);
    if (std::visit(changes_daemon, request)) lifecycle_.require_settled();
    if (Json result = std::visit(carry_out, request); !result.is_null())
      send_result(*client, std::move(result));
  } catch (const config::Error& error) {
    send_error(*client, error.what(), 2);
  } catch (const std::exception& error) {
    send_error(*client, error.what(), 1);
  }
}

Json Commands::run(const request::Status&, const ClientPtr&) {
  Json status = status_report(node_, lifecycle_.snapshot(), lifecycle_.presence());
  status["retired"] = lifecycle_.retired();
  return status;
}

Json Commands::run(const request::Stats& request, const ClientPtr&) {
  if (!request.service.empty()) std::ignore = node_.service_id(request.service);
  return stats_report(node_, lifecycle_.snapshot(), request.service);
}

Json Commands::run(const request::Connections& request, const ClientPtr&) {
  engine::ConnectionFilter filter{request.states, request.host};
  if (!request.service.empty()) filter.service = node_.id_of(request.service);
  Json report = connections_report(node_, request.limit, filter);
  for (const Json& one : lifecycle_.retired()) report["retired"].push_back(one.at("generation"));
  return report;
}

Json Commands::run(const request::Sources& request, const ClientPtr&) {
  if (!request.service.empty()) std::ignore = node_.service_id(request.service);
  return sources_report(node_, lifecycle_.sources(), request.service, request.limit);
}

Json Commands::run(const request::Trace& request, const ClientPtr& client) {
  dataplane::TraceFilter filter{.port = request.port,
                                .reasons = request.reasons,
                                .per_second = request.rate,
                                .bytes = request.frames ? SG_TRACE_BYTES : 0U};
  if (!request.service.empty()) filter.service = node_.service_id(request.service);
  if (request.host) filter.peer = {request.host->address, request.host->length};
  end_abandoned_trace();
  auto trace = node_.gate().trace(filter);
  auto readable = reactor_.when_readable(trace->fd(), [this] { forward_trace(); });
  tracing_ = std::make_unique<Tracing>(Tracing{client, std::move(trace), std::move(readable)});
  client->on_hangup([this] { end_abandoned_trace(); });
  return {{"interface", node_.config().interface()}};
}

void Commands::end_abandoned_trace() {
  if (tracing_ && !tracing_->client->present()) tracing_.reset();
}

void Commands::forward_trace() {
  Tracing& tracing = *tracing_;
  const std::uint64_t lost = tracing.trace->lost();
  tracing.trace->drain([&](const dataplane::TraceEvent& event) {
    if (tracing.client->backlog() > largest_trace_backlog) {
      ++tracing.dropped;
    } else {
      send_result(*tracing.client, trace_report(node_, event, lost + tracing.dropped));
    }
  });
}

Json Commands::install_keys(bool reveal) {
  const auto now = std::chrono::system_clock::now();
  node_.set_keys(keyring_, now);
  return keys_report(keyring_, std::chrono::floor<std::chrono::seconds>(now), reveal);
}

Json Commands::run(const request::KeyShow& request, const ClientPtr&) {
  return install_keys(request.reveal);
}

Json Commands::run(const request::KeySet& request, const ClientPtr&) {
  keyring_.set(request.keys);
  sys::log(LogLevel::info, "the Fast Open key is set to {}; timed rotation is suspended",
           keys::fingerprint(request.keys.front()));
  return install_keys(false);
}

Json Commands::run(const request::KeyRotate&, const ClientPtr&) {
  keyring_.rotate(wall_time());
  sys::log(LogLevel::info, "the Fast Open key was rotated on request");
  return install_keys(false);
}

Json Commands::run(const request::LimitSet& request, const ClientPtr&) {
  node_.set_pending_limit(request.service, request.pending);
  sys::log(LogLevel::info, "{} now has a pending limit of {}", request.service, request.pending);
  Json warnings = Json::array();
  if (!node_.options(request.service).fastopen) {
    warnings.push_back("the limit has no effect without fastopen = true");
  }
  return {
      {"service", request.service}, {"fastopen_limit", request.pending}, {"warnings", warnings}};
}

Json Commands::run(const request::UtoSet& request, const ClientPtr&) {
  UtoPolicy policy = node_.options(request.service).uto.value_or(UtoPolicy{});
  policy = {request.advertise.value_or(policy.advertise), request.min.value_or(policy.min),
            request.max.value_or(policy.max), request.changeable.value_or(policy.changeable)};
  Json warnings = Json::array();
  if (request.enabled) {
    if (std::string text = config::check_uto(policy); !text.empty()) warnings.push_back(text);
  }
  node_.set_uto(request.service, request.enabled ? std::optional(policy) : std::nullopt);
  sys::log(LogLevel::info, "{} has a new user timeout policy", request.service);
  return {{"service", request.service},
          {"uto", uto_report(node_.options(request.service).uto)},
          {"warnings", warnings}};
}

Json Commands::run(const request::CacheList&, const ClientPtr&) {
  return cache_report(node_.cached_cookies(), wall_time());
}

Json Commands::run(const request::CacheFlush&, const ClientPtr&) {
  const runtime::CacheContents contents = node_.cached_cookies();
  node_.flush_cookies();
  return {{"flushed", contents.cookies.size() + contents.failures.size()}};
}

Json Commands::run(const request::Connect& request, const ClientPtr& client) {
  sys::Fd socket = client->take_descriptor();
  if (!socket) throw config::Error("connect needs a socket with its request");
  if (lifecycle_.presence().draining) throw sys::Error("connect", "the daemon is draining");
  if (node_.engine() == nullptr) lifecycle_.require_settled();
  if (request.options.source) require_own_address(*request.options.source);
  const std::uint64_t number = next_dial_++;
  const auto done = [this, &reactor = reactor_, number, to = request.remote](StreamError error) {
    reactor.post([this, number, to, error] { finish_dial(number, to, error); });
  };
  node_.start_engine().dial(std::move(socket), request.remote, request.options, done);
  dials_[number] = client;
  return {{"state", "connecting"}};
}

void Commands::finish_dial(std::uint64_t number, const Endpoint& remote, StreamError error) {
  const ClientPtr client = std::move(dials_.extract(number).mapped());
  if (error == StreamError::none) return send_result(*client, {{"state", "closed"}});
  send_error(*client,
             fmt::format("the connection to {} failed: {}", remote.to_string(), explain(error)), 1);
}

Json Commands::run(const request::Reload&, const ClientPtr&) {
  lifecycle_.reload();
  const config::Config& config = node_.config();
  return {{"services", config.services.size()},
          {"forwards", config.forwards.size()},
          {"warnings", config.warnings}};
}

Json Commands::run(const request::Replace&, const ClientPtr& client) {
  sys::Fd channel = client->take_descriptor();
  if (!channel) throw config::Error("replace needs a socket with its request");
  lifecycle_.begin_hand_over(std::move(channel));
  return {{"pid", ::getpid()}};
}

Json Commands::run(const request::Upgrade&, const ClientPtr& client) {
  lifecycle_.upgrade(client);
  return nullptr;
}

Json Commands::run(const request::Detach&, const ClientPtr& client) {
  lifecycle_.end(client);
  return {{"interface", node_.config().interface()},
          {"interfaces", node_.config().interfaces},
          {"state_dir", node_.config().state_dir}};
}

}  // namespace syngate::daemon
