// Chooses and loads the BPF objects.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "dataplane/dataplane.hpp"
#include "dataplane/object.hpp"

namespace syngate::dataplane {

class Programs {
 public:
  /// If the kernel refuses the gate that knows kernel services, it loads the one that does not.
  explicit Programs(const GateSettings& settings);

  [[nodiscard]] const BpfObject& object() const { return gate_; }
  /// The program for an attach mode. It is loaded at the first call, unless it is object()'s.
  int gate(AttachMode mode);
  /// A program of the hand-off, which the first call loads. Negative if obstacle() says why not.
  int handoff(const char* name);
  /// The program at TC that sends what the gate at XDP cannot. The first call loads it.
  int reply_exit();
  const std::string& obstacle();
  /// Null until the hand-off is loaded.
  [[nodiscard]] const BpfObject* loaded_handoff() const { return handoff_ ? &*handoff_ : nullptr; }

 private:
  BpfObject load_gate(const GateSettings& settings);

  std::string obstacle_;
  Bytes elf_;
  BpfObject gate_;
  std::map<AttachMode, BpfObject> other_gates_;
  std::optional<BpfObject> handoff_;
  std::optional<BpfObject> reply_exit_;
};

}  // namespace syngate::dataplane
