#include "daemon/retirees.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>

#include "daemon/version.hpp"
#include "sys/error.hpp"
#include "sys/log.hpp"

namespace syngate::daemon {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::milliseconds last_words = 3s;
constexpr std::array counter_groups{std::pair{"engine", &Snapshot::engine},
                                    std::pair{"runtime", &Snapshot::runtime},
                                    std::pair{"kernel", &Snapshot::kernel}};
constexpr std::array usage_levels{std::pair{"connections", &engine::Usage::connections},
                                  std::pair{"half_open", &engine::Usage::half_open},
                                  std::pair{"time_wait", &engine::Usage::time_wait},
                                  std::pair{"buffer_bytes", &engine::Usage::buffer_bytes}};

/// Another version may lack a counter, or have others.
std::uint64_t number_in(const Json& report, const char* group, std::string_view name) {
  const auto numbers = report.find(group);
  return numbers == report.end() ? 0 : numbers->value(name, std::uint64_t{0});
}

void add_counters(Snapshot& sum, const Json& report) {
  for (const auto& [group, counters] : counter_groups) {
    for (runtime::CounterValue& counter : sum.*counters) {
      counter.value += number_in(report, group, counter.name);
    }
  }
}

void add_counters(Json& sum, const Json& report) {
  for (const auto& [group, counters] : counter_groups) {
    const Json numbers = report.value(group, Json::object());
    for (const auto& [name, value] : numbers.items()) {
      const std::uint64_t total = number_in(sum, group, name) + value.get<std::uint64_t>();
      sum[group][name] = total;
    }
  }
}

Json entry_of(pid_t pid, std::string_view its_version, const dataplane::Generation& generation,
              const Json& report) {
  return {{"pid", pid},
          {"version", its_version},
          {"generation", generation.number},
          {"bucket_mask", generation.bucket_mask},
          {"workers", generation.workers},
          {"report", report}};
}

dataplane::Generation generation_of(const Json& entry) {
  return {entry.at("generation"), entry.at("bucket_mask"), entry.at("workers")};
}

std::string channel_name(std::uint32_t generation) { return fmt::format("retired/{}", generation); }

}  // namespace

Json worker_report(const Snapshot& own) {
  Json report = Json::object();
  for (const auto& [group, counters] : counter_groups) {
    for (const runtime::CounterValue& counter : own.*counters) {
      if (counter.value != 0) report[group][counter.name] = counter.value;
    }
  }
  for (const auto& [name, level] : usage_levels) report["usage"][name] = own.usage.*level;
  return report;
}

Retirees::~Retirees() {
  for (const Retiree& one : all_) ::shutdown(one.channel.fd(), SHUT_WR);
  for (const Retiree& one : all_) {
    pollfd hangup{.fd = one.channel.fd()};
    if (::poll(&hangup, 1, last_words.count()) == 0) break;
  }
  if (!all_.empty()) node_.share_host(false);
}

Json Retirees::describe(const Snapshot& own) const {
  Json list = Json::array();
  for (const Retiree& one : all_) {
    list.push_back(entry_of(one.pid, one.version, one.generation, one.report));
  }
  list.push_back(
      entry_of(::getpid(), version, node_.gate().generations().own(), worker_report(own)));
  return {{"processes", list}, {"ended", ended_}};
}

void Retirees::lend(sys::LentDescriptors& to) const {
  for (const Retiree& one : all_) to[channel_name(one.generation.number)] = one.channel.fd();
}

std::vector<dataplane::Generation> Retirees::generations_in(const Json& description) {
  std::vector<dataplane::Generation> generations;
  for (const Json& entry : description.at("processes")) generations.push_back(generation_of(entry));
  return generations;
}

void Retirees::adopt(const Json& description, sys::Descriptors& descriptors, Channel last) {
  ended_ = description.at("ended");
  const Json& processes = description.at("processes");
  const auto add = [this](const Json& entry, Channel channel) {
    Retiree& one =
        all_.emplace_back(Retiree{entry.at("pid"), entry.at("version"), generation_of(entry),
                                  entry.at("report"), std::move(channel)});
    one.readable = reactor_.when_readable(one.channel.fd(), [this, &one] { hear(one); });
  };
  for (std::size_t i = 0; i + 1 < processes.size(); ++i) {
    add(processes[i], Channel(sys::take(descriptors, channel_name(processes[i].at("generation")))));
  }
  add(processes.back(), std::move(last));
  tell_node();
}

void Retirees::hear(Retiree& retiree) {
  while (auto message = retiree.channel.receive()) retiree.report = std::move(message->body);
  if (!retiree.channel.closed()) return;
  if (const auto lost = number_in(retiree.report, "usage", "connections"); lost > 0) {
    sys::log(sys::LogLevel::warning, "the retired process {} has ended with {} connection(s) open",
             retiree.pid, lost);
  }
  add_counters(ended_, retiree.report);
  const std::uint32_t generation = retiree.generation.number;
  all_.remove_if([&](const Retiree& one) { return &one == &retiree; });
  tell_node();
  node_.gate().generations().forget(generation);
}

void Retirees::tell_node() {
  std::vector<dataplane::Generation> generations;
  generations.reserve(all_.size());
  for (const Retiree& one : all_) generations.push_back(one.generation);
  node_.gate().generations().set_retired(generations);
  node_.share_host(!all_.empty());
}

std::uint32_t Retirees::free_generation() const {
  for (std::uint32_t number = 0; number < SG_MAX_GENERATIONS; ++number) {
    const auto has_it = [&](const Retiree& one) { return one.generation.number == number; };
    if (number != node_.gate().generations().own().number && std::ranges::none_of(all_, has_it)) {
      return number;
    }
  }
  throw sys::Error("replace the daemon",
                   fmt::format("{} retired processes still have connections", all_.size()),
                   fmt::format("Wait, or end the oldest: kill {}", all_.front().pid));
}

void Retirees::add_to(Snapshot& sum) const {
  add_counters(sum, ended_);
  for (const Retiree& one : all_) {
    add_counters(sum, one.report);
    for (const auto& [name, level] : usage_levels) {
      sum.usage.*level += number_in(one.report, "usage", name);
    }
  }
  sum.retired = all_.size();
}

std::size_t Retirees::connections() const {
  std::size_t sum = 0;
  for (const Retiree& one : all_) sum += number_in(one.report, "usage", "connections");
  return sum;
}

Json Retirees::report() const {
  Json list = Json::array();
  for (const Retiree& one : all_) {
    list.push_back({{"pid", one.pid},
                    {"version", one.version},
                    {"generation", one.generation.number},
                    {"connections", number_in(one.report, "usage", "connections")}});
  }
  return list;
}

}  // namespace syngate::daemon
