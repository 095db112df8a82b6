// Every command and option. One list gives the parser, the help, the manual page, the reference
// in docs/commands.md and the shell's completion.
#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

namespace syngate::cli {

struct Option {
  std::string_view name;
  char letter;             ///< The short form, or 0.
  std::string_view value;  ///< Such as "FILE". Empty for a flag; "a|b" lists the choices.
  std::string_view help;
};

struct Command {
  std::string_view name;  ///< One word or two.
  std::string_view arguments;
  std::size_t least_arguments;
  std::size_t most_arguments;
  std::string_view summary;
  std::string_view details;
  std::vector<std::string_view> options;
  std::vector<std::string_view> examples;
};

inline constexpr std::string_view product_summary =
    "answers SYN floods in XDP and keeps TCP Fast Open, Multipath TCP and the User Timeout Option";
inline constexpr std::string_view exit_codes =
    "0 done, 1 failed, 2 wrong usage or configuration, 3 the kernel refuses syngate's programs.";

const std::vector<Option>& options();
const Option& option(std::string_view name);
/// The options that every command takes.
const std::vector<std::string_view>& common_options();
const std::vector<Command>& commands();

}  // namespace syngate::cli
