#include "kernel/settings.hpp"

#include <fcntl.h>
#include <fmt/core.h>

#include <algorithm>
#include <charconv>

#include "keys/key.hpp"
#include "sys/error.hpp"
#include "sys/fd.hpp"
#include "sys/file.hpp"
#include "sys/identity.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::kernel {
namespace {

constexpr std::size_t largest_journal = 4096;

std::string setting_path(std::string_view name) {
  std::string path = fmt::format("/proc/sys/{}", name);
  std::ranges::replace(path, '.', '/');
  return path;
}

void write_setting(std::string_view name, const std::string& value) {
  const sys::Fd file(::open(setting_path(name).c_str(), O_WRONLY | O_CLOEXEC));
  if (!file || ::write(file.get(), value.data(), value.size()) < 0) {
    const int code = errno;
    throw sys::Error(fmt::format("set {}", name), code,
                     "A kernel service needs CAP_NET_ADMIN and a writable /proc/sys/net.");
  }
}

}  // namespace

std::optional<std::string> read_setting(std::string_view name) {
  auto value = sys::read_file(setting_path(name), 256);
  if (value && value->ends_with('\n')) value->pop_back();
  return value;
}

std::optional<std::uint32_t> read_number(std::string_view name) {
  const std::string text = read_setting(name).value_or("");
  std::uint32_t number = 0;
  if (std::from_chars(text.data(), text.data() + text.size(), number).ec != std::errc{}) return {};
  return number;
}

Sysctls::Sysctls(const std::string& interface, std::string state_dir)
    : state_dir_(std::move(state_dir)),
      path_(fmt::format("{}/settings-{}-{}", state_dir_, interface, sys::namespace_cookie())) {
  read_again();
}

void Sysctls::read_again() {
  const auto text = sys::read_file(path_, largest_journal);
  if (!text) return;
  const auto journal = parse_journal(*text, sys::boot_id());
  if (!journal) {
    throw sys::Error(fmt::format("read {}", path_), "it is damaged or of an unknown version",
                     "Check the settings that it names, then delete it.");
  }
  if (journal->empty()) store({});
  changes_ = *journal;
}

void Sysctls::store(Journal changes) {
  if (changes.empty()) {
    if (::unlink(path_.c_str()) < 0 && errno != ENOENT) throw sys::Error("delete " + path_, errno);
  } else {
    sys::make_directory(state_dir_);
    sys::write_file(path_, serialize(changes, sys::boot_id()));
  }
  changes_ = std::move(changes);
}

void Sysctls::record(std::string_view name, const std::string& current, const std::string& value) {
  Journal next = changes_;
  const auto [entry, is_new] = next.try_emplace(std::string(name), Change{current, {}});
  Change& change = entry->second;
  if (name == setting::fastopen_key) {
    if (!is_new) return;
  } else {
    // A value that this process did not write is the operator's latest choice.
    if (!change.written.contains(current)) change = {current, {}};
    change.written.insert(value);
  }
  store(std::move(next));
}

void Sysctls::change(std::string_view name, const std::string& value, std::string_view reason) {
  const auto current = read_setting(name);
  if (!current || *current == value) return;
  record(name, *current, value);
  write_setting(name, value);
  if (name == setting::fastopen_key) {
    sys::log(sys::LogLevel::info, "set {}: {}", name, reason);
  } else {
    sys::log(sys::LogLevel::info, "set {} from {} to {}: {}", name, *current, value, reason);
  }
}

void Sysctls::while_changed(std::string_view name, const std::string& value,
                            const std::function<void()>& work) {
  const auto current = read_setting(name);
  if (!current || *current == value) return work();
  const Journal before = changes_;
  bool recorded = true;
  try {
    record(name, *current, value);
  } catch (const sys::Error&) {
    recorded = false;  // The record covers only a crash in this moment, and the work matters more.
  }
  const auto undo = [&] {
    write_setting(name, *current);
    if (recorded) store(before);
  };
  try {
    write_setting(name, value);
    work();
  } catch (...) {
    undo();
    throw;
  }
  undo();
}

std::optional<std::string> Sysctls::restore(std::string_view name) {
  const auto entry = changes_.find(name);
  if (entry == changes_.end()) return {};
  const Change& change = entry->second;
  std::optional<std::string> report;
  if (name == setting::fastopen_key) {
    // Linux shows zeros until it draws a key. Written back, they would be a key that all know.
    const bool had_none = change.original == keys::format_key({});
    write_setting(name,
                  had_none ? keys::format_key(sys::random_value<keys::Key>()) : change.original);
    report = had_none ? fmt::format("gave {} a random value, since it had none", name)
                      : fmt::format("restored {}", name);
  } else if (change.written.contains(read_setting(name).value_or(""))) {
    write_setting(name, change.original);
    report = fmt::format("restored {} to {}", name, change.original);
  }
  Journal next = changes_;
  next.erase(entry->first);
  if (next.empty()) {
    store({});
  } else {
    // The record needs no rewriting, which a full disk would refuse: restoring twice is harmless.
    changes_ = std::move(next);
  }
  return report;
}

std::vector<std::string> Sysctls::restore_all() {
  std::vector<std::string> reports;
  for (const std::string_view name : setting::changeable) {
    if (auto report = restore(name)) reports.push_back(std::move(*report));
  }
  return reports;
}

}  // namespace syngate::kernel
