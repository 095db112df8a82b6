// The frame of the key file and the cookie cache: a first line with the kind and version, and a
// last line with a checksum, so that damage and a newer format are both noticed.
#pragma once

#include <string>
#include <string_view>

namespace syngate::keys {

std::string seal(std::string_view kind, unsigned version, std::string_view body);

/// Returns the body. Throws config::Error with the cause.
std::string_view unseal(std::string_view kind, unsigned version, std::string_view bytes);

}  // namespace syngate::keys
