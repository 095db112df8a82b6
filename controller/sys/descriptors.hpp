// Descriptors by name, as they pass from one process to the next.
#pragma once

#include <map>
#include <string>

#include "sys/fd.hpp"

namespace syngate::sys {

/// They stay their owners'.
using LentDescriptors = std::map<std::string, int>;
using Descriptors = std::map<std::string, Fd, std::less<>>;

/// Empty if there is none of that name.
inline Fd take(Descriptors& from, const std::string& name) {
  auto entry = from.extract(name);
  return entry ? std::move(entry.mapped()) : Fd();
}

}  // namespace syngate::sys
