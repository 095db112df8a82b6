// The file's keys. One list for each table gives the reader, the hints and the names for the docs.
#pragma once

#include <string>
#include <vector>

#include "config/config.hpp"
#include "config/document.hpp"

namespace syngate::config {

/// Checks each value by itself.
Config read_keys(const Value& root);

/// Checks the values against each other, and adds warnings.
void check_relations(const Value& root, Config& config);

/// Every key with its tables, as in "service.uto.min".
std::vector<std::string> known_keys();

}  // namespace syngate::config
