#include "keys/sealed.hpp"

#include <fmt/core.h>

#include "config/config.hpp"
#include "keys/key.hpp"

namespace syngate::keys {
namespace {

std::string checksum_line(std::string_view text) {
  const std::span bytes(reinterpret_cast<const std::uint8_t*>(text.data()), text.size());
  return fmt::format("checksum {}\n", fingerprint(bytes));
}

}  // namespace

std::string seal(std::string_view kind, unsigned version, std::string_view body) {
  const std::string text = fmt::format("syngate {} {}\n{}", kind, version, body);
  return text + checksum_line(text);
}

std::string_view unseal(std::string_view kind, unsigned version, std::string_view bytes) {
  const std::size_t trailer = checksum_line({}).size();
  if (bytes.size() < trailer) throw config::Error("it is empty or cut short");
  const std::string_view text = bytes.substr(0, bytes.size() - trailer);
  if (!bytes.ends_with(checksum_line(text))) throw config::Error("its checksum is wrong");
  const std::string header = fmt::format("syngate {} {}\n", kind, version);
  if (!text.starts_with(header)) {
    throw config::Error(fmt::format("it is not in version {} of the format", version));
  }
  return text.substr(header.size());
}

}  // namespace syngate::keys
