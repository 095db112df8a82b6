// The command line, read against the catalog.
#pragma once

#include <string>
#include <vector>

#include "daemon/request.hpp"

namespace syngate::cli {

/// Takes the words after the program's name. `--help` gives the command "help", and `--version`
/// gives "version". A repeated --listen is joined with commas. Throws config::Error.
daemon::Call parse_arguments(const std::vector<std::string>& words);

/// The command, or the first word of several, with which `words` start. Throws config::Error.
std::string help_topic(const std::vector<std::string>& words);

}  // namespace syngate::cli
