// Completion for bash, from the catalog of commands.
#include <fmt/core.h>

#include <algorithm>
#include <map>

#include "cli/manual.hpp"

namespace syngate::cli {
namespace {

/// The case pattern that matches both forms of an option.
std::string shell_pattern(const Option& entry) {
  return fmt::format("--{}{}", entry.name,
                     entry.letter != 0 ? fmt::format(" | -{}", entry.letter) : "");
}

std::string shell_value_cases() {
  std::string cases;
  for (const Option& entry : options()) {
    if (entry.value.empty()) continue;
    std::string source = "-W ''";
    if (entry.value == "FILE") source = "-f";
    if (entry.value == "DIR") source = "-d";
    if (entry.name == "interface") source = R"sh(-W "$(ls /sys/class/net)")sh";
    if (entry.value.find('|') != std::string_view::npos) {
      source = fmt::format("-W '{}'", entry.value);
      std::ranges::replace(source, '|', ' ');
    }
    cases += fmt::format("      {}) from=({}) ;;\n", shell_pattern(entry), source);
  }
  return cases;
}

std::string shell_command_cases() {
  std::map<std::string, std::string> next;  // By the words so far.
  const auto offer = [&](const std::string& after, std::string_view word) {
    std::string& words = next[after];
    if ((words + ' ').find(fmt::format(" {} ", word)) == std::string::npos) {
      words += fmt::format(" {}", word);
    }
  };
  for (const Command& command : commands()) {
    const std::string name(command.name);
    const std::string first = name.substr(0, name.find(' '));
    offer("''", first);
    if (first != name) offer(fmt::format("' {}'", first), name.substr(first.size() + 1));
    for (const std::string_view own : command.options) {
      offer(fmt::format("' {0}' | ' {0} '*", name), fmt::format("--{}", own));
    }
  }
  std::string cases;
  for (const auto& [after, words] : next)
    cases += fmt::format("    {}) next='{}' ;;\n", after, words);
  return cases;
}

}  // namespace

std::string bash_completion() {
  std::string common;
  for (const std::string_view name : common_options()) common += fmt::format(" --{}", name);
  return fmt::format(R"sh(# shellcheck shell=bash
# Made by `syngate help --format bash`.
_syngate() {{
  local typed=${{COMP_WORDS[COMP_CWORD]}} words='' next='' from=() word
  for word in "${{COMP_WORDS[@]:1:COMP_CWORD-1}}"; do
    if ((${{#from[@]}} > 0)); then
      [[ $word == = ]] || from=()
      continue
    fi
    case $word in
{}      -* | help) ;;
      *) words+=" $word" ;;
    esac
  done
  case $words in
{}  esac
  [[ $typed != -* ]] || next+='{}'
  ((${{#from[@]}} > 0)) || from=(-W "$next")
  mapfile -t COMPREPLY < <(compgen "${{from[@]}}" -- "$typed")
}}
complete -o filenames -F _syngate syngate
)sh",
                     shell_value_cases(), shell_command_cases(), common);
}

}  // namespace syngate::cli
