// The catalog of commands, written out for each kind of reader.
#pragma once

#include <string>
#include <string_view>

#include "cli/catalog.hpp"

namespace syngate::cli {

/// "syngate limit set SERVICE N"
std::string synopsis(const Command& command);

/// For a terminal. `words` is a command, the first word of several, or empty for the overview.
std::string help_text(std::string_view words);
std::string man_page();
std::string markdown_reference();
/// Every counter with its meaning, in Markdown.
std::string counter_reference();
std::string bash_completion();

}  // namespace syngate::cli
