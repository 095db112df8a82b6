#include <fmt/core.h>

#include "cli/manual.hpp"
#include "daemon/snapshot.hpp"
#include "runtime/counters.hpp"

namespace syngate::cli {
namespace {

template <class... Lists>
std::string counter_table(const Lists&... lists) {
  std::string text = "| counter | meaning |\n|---|---|\n";
  const auto add_rows = [&](const auto& list) {
    for (const auto& one : list) text += fmt::format("| `{}` | {}. |\n", one.name, one.help);
  };
  (add_rows(lists), ...);
  return text;
}

}  // namespace

std::string counter_reference() {
  std::string reasons = "| reason | verdict | meaning |\n|---|---|---|\n";
  for (const auto& [name, verdict, help] : dataplane::reasons) {
    reasons += fmt::format("| `{}` | {} | {}. |\n", name, dataplane::to_string(verdict), help);
  }
  return fmt::format(R"(<!-- Made by `syngate help --format counters`. -->
# Counters

`syngate stats` shows these, and so do [the metrics](metrics.md). They start at zero with the daemon.

## gate

Every frame ends with one reason. Its verdict is `pass` (to the kernel), `reply` (answered by the
gate), `engine` (to a worker) or `drop`. A kernel service's segment gets a second reason if
[the hand-off](kernel-backend.md#the-hand-off) decides about it.

{}
A frame may have any number of these events beside its reason.

{}
## engine

{}
## runtime

{}
## kernel

{})",
                     reasons, counter_table(dataplane::events), counter_table(tcp::counter_list),
                     counter_table(runtime::counter_list, apps::counter_list),
                     counter_table(daemon::kernel_counter_list));
}

}  // namespace syngate::cli
