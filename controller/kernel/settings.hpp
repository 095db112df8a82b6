// Settings of the caller's network namespace, changed so that a crash cannot lose the old values.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "kernel/journal.hpp"

namespace syngate::kernel {

/// None if the kernel has no such setting.
std::optional<std::string> read_setting(std::string_view name);
std::optional<std::uint32_t> read_number(std::string_view name);

/// Each old value reaches a file in the state folder before the setting changes. The key is never
/// logged. Failures throw sys::Error.
class Sysctls {
 public:
  /// Reads what an earlier process recorded for this interface, namespace and boot.
  Sysctls(const std::string& interface, std::string state_dir);

  /// For when another process may have added to the record.
  void read_again();

  /// Does nothing if the setting has that value already. `reason` ends the log line.
  void change(std::string_view name, const std::string& value, std::string_view reason);
  /// Has `value` only while `work` runs. It goes ahead on a full disk too.
  void while_changed(std::string_view name, const std::string& value,
                     const std::function<void()>& work);

  /// Puts the old value back, unless someone else has set a new one. Returns what it did, if any.
  std::optional<std::string> restore(std::string_view name);
  std::vector<std::string> restore_all();

 private:
  void record(std::string_view name, const std::string& current, const std::string& value);
  void store(Journal changes);

  std::string state_dir_;
  std::string path_;
  Journal changes_;
};

}  // namespace syngate::kernel
