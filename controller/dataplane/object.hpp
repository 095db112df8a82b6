// A BPF object file that is embedded in the binary, and its maps in memory.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "syngate/stream.hpp"

struct bpf_map;
struct bpf_object;
struct bpf_program;

/// Defines NAME_object(), the bytes that CMake's syngate_embed_bpf() put in the binary.
#define SYNGATE_EMBEDDED_BPF(name)                                                \
  extern "C" const std::uint8_t syngate_bpf_##name[], syngate_bpf_##name##_end[]; \
  inline ::syngate::Bytes name##_object() { return {syngate_bpf_##name, syngate_bpf_##name##_end}; }

namespace syngate::dataplane {

/// Collects the warnings of libbpf on this thread while it lives. They carry the kernel's words.
class LibbpfLog {
 public:
  LibbpfLog();
  LibbpfLog(const LibbpfLog&) = delete;
  LibbpfLog& operator=(const LibbpfLog&) = delete;
  ~LibbpfLog();

  /// The kernel's explanation of a failure, or else libbpf's, in one line. May be empty.
  [[nodiscard]] std::string cause() const;
  [[nodiscard]] bool mentions(std::string_view words) const {
    return text_.find(words) != std::string::npos;
  }

 private:
  std::string text_;
};

/// A map's memory, shared with the kernel.
class MappedMemory {
 public:
  /// Only the part that begins at offset 0 can be written.
  MappedMemory(int map, std::size_t bytes, const std::string& name, std::size_t offset = 0);
  MappedMemory(const MappedMemory&) = delete;
  MappedMemory& operator=(const MappedMemory&) = delete;
  ~MappedMemory();

  template <typename Value>
  [[nodiscard]] std::span<Value> as() const {
    return {static_cast<Value*>(memory_), bytes_ / sizeof(Value)};
  }

 private:
  void* memory_;
  std::size_t bytes_;
};

/// Failures throw sys::Error. Descriptors stay the object's.
class BpfObject {
 public:
  /// Opens it. `description` names it in errors, as in "the gate".
  BpfObject(Bytes elf, std::string description);

  /// Before load(): sets a map's size.
  void resize(const char* map, std::uint32_t entries);
  /// Before load(): uses the loaded `owner`'s maps and global variables where the names agree.
  void share_maps_of(const BpfObject& owner);
  /// Before load(): uses a map that exists, if it is of the same kind.
  void share_map(const char* map, int descriptor);
  /// Before load(): lets an XDP program take frames of several buffers.
  void accept_fragments(const char* program);
  /// Throws sys::Unsupported if another try would fail too.
  void load();

  [[nodiscard]] int program(const char* name) const;
  /// ".bss" names the global variables.
  [[nodiscard]] int map(const char* name) const;
  [[nodiscard]] bool has_map(const char* name) const;
  [[nodiscard]] std::uint32_t entries(const char* map) const;
  /// Checks that the map's values have the size that this side expects.
  [[nodiscard]] MappedMemory memory(const char* map, std::size_t value_size) const;

 private:
  [[nodiscard]] bpf_map* find(const char* map) const;
  [[nodiscard]] bpf_program* find_program(const char* name) const;

  std::string description_;
  std::unique_ptr<bpf_object, void (*)(bpf_object*)> object_;
};

}  // namespace syngate::dataplane
