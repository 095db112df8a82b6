#include "cli/manual.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "daemon/version.hpp"

namespace syngate::cli {
namespace {

std::string spelling(const Option& entry) {
  return fmt::format("{}--{}{}{}", entry.letter != 0 ? fmt::format("-{}, ", entry.letter) : "",
                     entry.name, entry.value.empty() ? "" : " ", entry.value);
}

std::string replace_all(std::string_view text, char from, std::string_view to) {
  std::string result;
  for (const char letter : text) result += letter == from ? to : std::string_view(&letter, 1);
  return result;
}

/// Fills lines of `width`. The first starts at column `indent` already, and the others get it.
std::string fill(std::string_view text, std::size_t indent, std::size_t width = 80) {
  std::string filled;
  while (text.size() > width - indent) {
    const std::size_t cut = text.rfind(' ', width - indent);
    if (cut == std::string_view::npos) break;
    filled += fmt::format("{}\n{:{}}", text.substr(0, cut), "", indent);
    text.remove_prefix(cut + 1);
  }
  return fmt::format("{}{}\n", filled, text);
}

std::string option_lines(const std::vector<std::string_view>& names) {
  std::string text;
  for (const std::string_view name : names) {
    text += fmt::format("  {:<24}{}{}", spelling(option(name)),
                        spelling(option(name)).size() > 23 ? fmt::format("\n{:26}", "") : "",
                        fill(option(name).help, 26));
  }
  return text;
}

std::string overview() {
  std::string text = fill(fmt::format("syngate {}.", product_summary), 0);
  text += "\nUsage: syngate [OPTIONS] COMMAND [ARGUMENTS]\n\nCommands:\n";
  for (const Command& command : commands()) {
    text += fmt::format("  {:<13} {}\n", command.name, command.summary);
  }
  return text + fmt::format(
                    "\nOptions:\n{}\nExamples:\n  syngate {}\n  syngate stats --watch\n"
                    "  syngate trace --help\n\nExit codes: {}\n",
                    option_lines(common_options()), commands().front().examples.back(), exit_codes);
}

std::string command_help(const Command& command) {
  std::string text =
      fmt::format("Usage: {} [OPTIONS]\n\n{}\nOptions:\n{}{}\nExamples:\n", synopsis(command),
                  fill(fmt::format("{}. {}", command.summary, command.details), 0),
                  option_lines(command.options), option_lines(common_options()));
  for (const std::string_view example : command.examples) {
    text += fmt::format("  syngate {}\n", example);
  }
  return text;
}

std::string roff(std::string_view text) {
  return replace_all(replace_all(text, '-', "\\-"), '\'', "\\(aq");
}

std::string roff_options(const std::vector<std::string_view>& names) {
  std::string text;
  for (const std::string_view name : names) {
    text += fmt::format(".TP\n.B {}\n{}\n", roff(spelling(option(name))), roff(option(name).help));
  }
  return text;
}

std::string markdown_options(const std::vector<std::string_view>& names) {
  std::string text = "| option | meaning |\n|---|---|\n";
  for (const std::string_view name : names) {
    text += fmt::format("| `{}` | {} |\n", replace_all(spelling(option(name)), '|', "\\|"),
                        option(name).help);
  }
  return text;
}

}  // namespace

std::string synopsis(const Command& command) {
  return fmt::format("syngate {}{}{}", command.name, command.arguments.empty() ? "" : " ",
                     command.arguments);
}

std::string help_text(std::string_view words) {
  std::string text;
  for (const Command& command : commands()) {
    if (command.name == words || command.name.starts_with(fmt::format("{} ", words))) {
      text += (text.empty() ? "" : "\n") + command_help(command);
    }
  }
  return text.empty() ? overview() : text;
}

std::string man_page() {
  std::string text = fmt::format(
      ".TH SYNGATE 8 \"\" \"syngate {}\" \"System Manager's Manual\"\n.SH NAME\nsyngate \\- {}\n"
      ".SH SYNOPSIS\n.B syngate\n.RI [ OPTIONS ] \" COMMAND \" [ ARGUMENTS ]\n"
      ".SH OPTIONS\nOptions go before or after the words.\n{}.SH COMMANDS\n",
      daemon::version, product_summary, roff_options(common_options()));
  for (const Command& command : commands()) {
    text += fmt::format(".SS {}\n{}. {}\n{}.PP\n.RS\n.EX\n", roff(synopsis(command)),
                        command.summary, roff(command.details), roff_options(command.options));
    for (const std::string_view example : command.examples) {
      text += fmt::format("syngate {}\n", roff(example));
    }
    text += ".EE\n.RE\n";
  }
  return text + fmt::format(R"(.SH EXIT STATUS
{}
.SH FILES
.TP
.I /etc/syngate/syngate.toml
The configuration.
.TP
.I /var/lib/syngate
Stored keys and cookies.
.TP
.I /run/syngate/control.sock
The control socket, for root alone.
.SH SEE ALSO
.BR tcp (7),
and the guide and the reference in
.IR /usr/share/doc/syngate .
)",
                            exit_codes);
}

std::string markdown_reference() {
  std::string text = fmt::format(
      "<!-- Made by `syngate help --format markdown`. -->\n# Commands\n\n"
      "Options go before or after the words. Exit codes: {}\n"
      "[JSON output](json.md) describes what `--json` prints. Every command takes these:\n\n{}",
      exit_codes, markdown_options(common_options()));
  for (const Command& command : commands()) {
    text += fmt::format("\n## {}\n\n`{}`\n\n{}\n{}\n```sh\n", command.name, synopsis(command),
                        fill(fmt::format("{}. {}", command.summary, command.details), 0, 100),
                        markdown_options(command.options));
    for (const std::string_view example : command.examples) {
      text += fmt::format("syngate {}\n", example);
    }
    text += "```\n";
  }
  return text;
}

}  // namespace syngate::cli
