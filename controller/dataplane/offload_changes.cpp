// The record's first line is "FORMAT BOOT", and each further one "INDEX OFFLOAD".
#include "dataplane/offload_changes.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <sstream>

#include "sys/error.hpp"
#include "sys/file.hpp"
#include "sys/identity.hpp"
#include "sys/log.hpp"

namespace syngate::dataplane {
namespace {

constexpr std::string_view record_format = "syngate-offloads-1";
constexpr std::size_t largest_record = 65'536;

bool is_off(const sys::Ethtool& ethtool, const sys::Link& link, std::string_view name) {
  const sys::Offloads now = ethtool.offloads(link);
  const auto found = now.find(name);
  return found != now.end() && !found->second.on;
}

}  // namespace

std::optional<std::vector<StoppedOffload>> parse_stopped_offloads(const std::string& text,
                                                                  std::string_view boot) {
  std::istringstream words(text);
  std::string format;
  std::string stored_boot;
  if (!(words >> format >> stored_boot) || format != record_format) return std::nullopt;
  std::vector<StoppedOffload> list;
  for (StoppedOffload one; stored_boot == boot && !(words >> std::ws).eof();) {
    if (!(words >> one.device >> one.name)) return std::nullopt;
    list.push_back(one);
  }
  return list;
}

OffloadChanges::OffloadChanges(sys::Netlink& netlink, const std::string& interface,
                               const std::string& state_dir)
    : netlink_(netlink) {
  if (state_dir.empty()) return;
  path_ = fmt::format("{}/offloads-{}-{}", state_dir, interface, sys::namespace_cookie());
  const auto text = sys::read_file(path_, largest_record);
  if (!text) return;
  auto list = parse_stopped_offloads(*text, sys::boot_id());
  if (!list) {
    throw sys::Error("read " + path_, "it is damaged or of an unknown version",
                     "Check the offloads that it names with ethtool -k, then delete it.");
  }
  stopped_ = std::move(*list);
}

// A full disk must not keep the gate from running.
void OffloadChanges::store() const {
  if (path_.empty()) return;
  if (stopped_.empty()) return static_cast<void>(::unlink(path_.c_str()));
  std::string text = fmt::format("{} {}\n", record_format, sys::boot_id());
  for (const auto& [device, name] : stopped_) text += fmt::format("{} {}\n", device, name);
  try {
    sys::write_file(path_, text);
  } catch (const sys::Error& error) {
    sys::log(sys::LogLevel::warning, "{} A crash would leave offloads off.", error.what());
  }
}

bool OffloadChanges::turn_off(const OffloadToStop& offload) {
  const sys::Ethtool ethtool(netlink_);
  if (is_off(ethtool, offload.link, offload.name)) return true;
  const StoppedOffload entry{offload.link.index, std::string(offload.name)};
  if (std::ranges::count(stopped_, entry) == 0) stopped_.push_back(entry);
  store();
  ethtool.set(offload.link, offload.name, false);
  if (!is_off(ethtool, offload.link, offload.name)) {
    ethtool.set(offload.link, offload.name, true);  // The wish would otherwise stay.
    return false;
  }
  sys::log(sys::LogLevel::info, "turned {} off on {}: {}", offload.name, offload.link.name,
           offload.reason);
  return true;
}

void OffloadChanges::expect_side_effects(const Device& interface) {
  for (const Device* const device : interface.all()) {
    for (const std::string_view name : {sys::offload::lro, sys::offload::hardware_gro}) {
      const StoppedOffload entry{device->link.index, std::string(name)};
      if (!device->offload(name).on || std::ranges::count(stopped_, entry) != 0) continue;
      expected_.push_back({device->link, name});
      stopped_.push_back(entry);
    }
  }
  if (!expected_.empty()) store();
}

void OffloadChanges::note_side_effects() {
  if (expected_.empty()) return;
  for (const OffloadToStop& offload : std::exchange(expected_, {})) {
    if (is_off(sys::Ethtool(netlink_), offload.link, offload.name)) {
      sys::log(sys::LogLevel::info, "the kernel turned {} off on {} for XDP", offload.name,
               offload.link.name);
    } else {
      std::erase(stopped_, StoppedOffload{offload.link.index, std::string(offload.name)});
    }
  }
  store();
}

// In the order of the changes, since a lower device can have LRO only if its upper one has.
std::vector<std::string> OffloadChanges::restore_all() {
  std::vector<std::string> reports;
  const sys::Ethtool ethtool(netlink_);
  const sys::Links links = stopped_.empty() ? sys::Links{} : sys::read_links(netlink_);
  for (const auto& [device, name] : stopped_) {
    const auto link = links.find(device);
    if (link == links.end() || !is_off(ethtool, link->second, name)) continue;
    ethtool.set(link->second, name, true);
    reports.push_back(fmt::format("restored {} on {}", name, link->second.name));
  }
  stopped_.clear();
  expected_.clear();
  store();
  return reports;
}

}  // namespace syngate::dataplane
