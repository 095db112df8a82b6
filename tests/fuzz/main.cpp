// libFuzzer's entry points. SYNGATE_FUZZ names the target; without it the names are printed.

#include <cstdio>
#include <cstdlib>
#include <map>

#include "targets.hpp"

namespace syngate::fuzz {
namespace {

using Target = void (*)(Bytes);

Target chosen_target() {
  const std::map<std::string_view, Target> targets{
      {"frame", frame},       {"tcp", tcp_connection}, {"mptcp", mptcp_connection},
      {"http", http_backend}, {"config", config_file}, {"control", control_request},
      {"state", stored_state}};
  const char* name = std::getenv("SYNGATE_FUZZ");
  if (name != nullptr && targets.contains(name)) return targets.at(name);
  for (const auto& [known, target] : targets) std::puts(std::string{known}.c_str());
  std::exit(name == nullptr ? 0 : 2);
}

Target running = nullptr;

}  // namespace

void require(bool holds, std::string_view promise) {
  if (holds) return;
  std::fprintf(stderr, "broken promise: %s\n", std::string{promise}.c_str());
  std::abort();
}

extern "C" int LLVMFuzzerInitialize(int* /*count*/, char*** /*arguments*/) {
  running = chosen_target();
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  running({data, size});
  return 0;
}

}  // namespace syngate::fuzz
