#include "cli/arguments.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <boost/program_options/options_description.hpp>
#include <boost/program_options/parsers.hpp>
#include <boost/program_options/value_semantic.hpp>

#include "cli/manual.hpp"
#include "config/text.hpp"

namespace syngate::cli {
namespace {

namespace po = boost::program_options;

/// No option is a digit, so "-1" is an argument, and is refused for what it is.
std::vector<po::option> take_negative_number(std::vector<std::string>& words) {
  const std::string word = words.front();
  if (word.size() < 2 || word[0] != '-' || word[1] < '0' || word[1] > '9') return {};
  words.erase(words.begin());
  po::option argument({}, {word});
  argument.original_tokens = {word};
  return {argument};
}

/// Sorts the words into options and arguments. The command's words are still among the latter.
daemon::Call split_words(const std::vector<std::string>& words) {
  po::options_description known;
  std::vector<std::string_view> names;
  for (const Option& entry : options()) {
    names.push_back(entry.name);
    std::string forms(entry.name);
    if (entry.letter != 0) forms += {',', entry.letter};
    known.add_options()(forms.c_str(), new po::untyped_value(entry.value.empty()));
  }
  daemon::Call call;
  try {
    const int style = po::command_line_style::unix_style ^ po::command_line_style::allow_guessing;
    const auto parsed = po::command_line_parser(words)
                            .options(known)
                            .style(style)
                            .extra_style_parser(take_negative_number)
                            .run();
    for (const po::option& found : parsed.options) {
      const std::string value = found.value.empty() ? "" : found.value.front();
      if (found.string_key.empty()) {
        call.arguments.push_back(value);
      } else if (value.empty() && !option(found.string_key).value.empty()) {
        throw config::Error("--" + found.string_key + " must not be empty");
      } else if (const auto [held, fresh] = call.options.emplace(found.string_key, value); !fresh) {
        if (held->first != "listen" && held->first != "interface") {
          throw config::Error("--" + held->first + " is given twice");
        }
        // The name of an interface may have a comma.
        held->second += (held->first == "listen" ? "," : "\n") + value;
      }
    }
  } catch (const po::unknown_option& error) {
    const std::string typed = error.get_option_name();
    const std::string name = typed.substr(0, typed.find('='));
    throw config::Error(fmt::format(
        "there is no option {}{}", config::quote(name),
        name.starts_with("--")
            ? fmt::format("; the nearest is --{}", config::nearest(name.substr(2), names))
            : ""));
  } catch (const po::error& error) {
    throw config::Error(error.what());
  }
  return call;
}

const Command& find_command(const std::vector<std::string>& words) {
  const std::string& first = words.front();
  const std::string both = words.size() > 1 ? first + " " + words[1] : first;
  std::vector<std::string_view> names;
  std::string family;
  for (const Command& command : commands()) {
    if (command.name == first || command.name == both) return command;
    names.push_back(command.name);
    if (command.name.starts_with(first + " ")) {
      family += fmt::format("{}{}", family.empty() ? "" : ", ", command.name);
    }
  }
  if (!family.empty()) throw config::Error("the command is one of: " + family);
  throw config::Error(fmt::format(R"(there is no command {}; the nearest is "{}")",
                                  config::quote(first), config::nearest(both, names)));
}

void check_usage(const Command& command, const daemon::Call& call) {
  for (const auto& [name, value] : call.options) {
    if (std::ranges::count(command.options, name) + std::ranges::count(common_options(), name) ==
        0) {
      throw config::Error(
          fmt::format("{0} takes no --{1}; see `syngate {0} --help`", command.name, name));
    }
  }
  const std::size_t count = call.arguments.size();
  if (count < command.least_arguments || count > command.most_arguments) {
    throw config::Error("usage: " + synopsis(command));
  }
}

}  // namespace

std::string help_topic(const std::vector<std::string>& words) {
  if (words.empty()) return {};
  const auto in_family = [&](const Command& one) { return one.name.starts_with(words[0] + ' '); };
  if (words.size() == 1 && std::ranges::any_of(commands(), in_family)) return words[0];
  return std::string(find_command(words).name);
}

daemon::Call parse_arguments(const std::vector<std::string>& words) {
  daemon::Call call = split_words(words);
  if (call.has("version") || call.arguments == std::vector<std::string>{"version"}) {
    return {"version"};
  }
  if (call.has("help")) return {"help", call.arguments};
  if (call.arguments.empty()) throw config::Error("a command is needed; see `syngate --help`");
  const Command& command = find_command(call.arguments);
  call.command = command.name;
  call.arguments.erase(call.arguments.begin(),
                       call.arguments.begin() + 1 + std::ranges::count(command.name, ' '));
  check_usage(command, call);
  return call;
}

}  // namespace syngate::cli
