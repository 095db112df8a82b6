#include "cli/replacement.hpp"

#include <fmt/core.h>
#include <sys/auxv.h>

#include <algorithm>
#include <filesystem>

#include "cli/client.hpp"
#include "daemon/control_socket.hpp"
#include "engine/engine.hpp"
#include "sys/error.hpp"

namespace syngate::cli {
namespace {

using daemon::Json;

/// False if no daemon runs.
bool require_hand_over(const std::string& run_dir) {
  auto exchange = Exchange::try_open(run_dir);
  if (!exchange) return false;
  exchange->send({"status"});
  const Json status = exchange->result();
  if (status.contains("handover_version")) return true;
  throw sys::Error(
      fmt::format("replace syngate {} (pid {})", status.at("version").get<std::string>(),
                  status.at("pid").get<int>()),
      "it is too old to hand over", "Restart it once, as with `systemctl restart syngate`.");
}

}  // namespace

std::vector<std::string> own_command(const std::vector<std::string>& words) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel gives it as a number.
  const auto* const path = reinterpret_cast<const char*>(::getauxval(AT_EXECFN));
  std::vector<std::string> command{std::filesystem::absolute(path)};
  command.insert(command.end(), words.begin(), words.end());
  return command;
}

sys::Fd ask_to_replace(const std::string& run_dir) {
  if (!require_hand_over(run_dir)) return {};
  auto ends = daemon::Channel::pair();
  Exchange exchange = Exchange::open(run_dir);
  exchange.send({"replace"}, ends.second.fd());
  exchange.result();
  return ends.first.release();
}

Json upgrade_daemon(const std::string& run_dir) {
  require_hand_over(run_dir);
  Exchange exchange = Exchange::open(run_dir);
  exchange.send({"upgrade"});
  exchange.wait_forever();
  Json result = exchange.result();
  result["version"] = ask(run_dir, {"status"}).at("version");
  return result;
}

void add_retired_connections(Json& result, const std::string& run_dir, const daemon::Call& call) {
  const Json generations = result.value("retired", Json::array());
  result.erase("retired");
  if (generations.empty()) return;
  auto& list = result.at("connections").get_ref<Json::array_t&>();
  for (const Json& generation : generations) {
    try {
      auto exchange = Exchange::try_open(run_dir, daemon::retired_socket(generation));
      if (!exchange) continue;
      exchange->send(call);
      Json more = exchange->result();
      result["total"] = result.at("total").get<std::size_t>() + more.at("total").get<std::size_t>();
      for (Json& one : more.at("connections")) list.push_back(std::move(one));
    } catch (const std::runtime_error&) {
      continue;  // It has just ended, or has never had that service.
    }
  }
  std::ranges::sort(list, {}, [](const Json& one) {
    return std::pair(engine::listing_rank(one.at("state").get<std::string>()),
                     -one.at("age_seconds").get<double>());
  });
  list.resize(std::min(list.size(), std::get<daemon::request::Connections>(interpret(call)).limit));
}

}  // namespace syngate::cli
