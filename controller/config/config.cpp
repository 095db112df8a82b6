#include "config/config.hpp"

#include <fmt/core.h>

#include "config/schema.hpp"
#include "config/text.hpp"
#include "sys/error.hpp"
#include "sys/file.hpp"

namespace syngate::config {
namespace {

[[noreturn]] void refuse_size(const std::string& file) {
  throw Error(fmt::format("{}:1: the file is too large: the limit is 1 MiB", file));
}

std::string read_config(const std::string& file) {
  try {
    if (auto bytes = sys::read_file(file, max_file_size)) return std::move(*bytes);
  } catch (const sys::Error& error) {
    if (error.code() == EFBIG) refuse_size(file);
    throw Error(fmt::format("{}:1: cannot be read: {}", file, sys::errno_text(error.code())));
  }
  throw Error(fmt::format("{}:1: there is no such file; name another with -c FILE", file));
}

}  // namespace

Config parse(std::string_view bytes, const std::string& file) {
  if (bytes.size() > max_file_size) refuse_size(file);
  const Value root = parse_document(decode_text(bytes), file);
  Config config = read_keys(root);
  check_relations(root, config);
  return config;
}

Config load(const std::string& file) { return parse(read_config(file), file); }

Config load_places(const std::string& file) {
  const std::string text = decode_text(read_config(file));
  Config places;
  const auto take = [&](const Value& root) {
    if (const Value* value = root.find("interface")) {
      for (const Value& item : value->items()) places.interfaces.push_back(item.text());
    }
    if (const Value* value = root.find("state_dir")) places.state_dir = value->path();
    if (const Value* value = root.find("run_dir")) places.run_dir = value->path();
  };
  try {
    take(parse_document(text, file));
  } catch (const Error&) {
    // Only a line that gives a place has to be right.
    std::string lines;
    bool in_list = false;
    for (std::string_view rest = text; !rest.empty();) {
      const std::string_view line = next_field(rest, '\n');
      const std::string_view key = trim(line.substr(0, line.find('=')));
      if (in_list || key == "interface" || key == "state_dir" || key == "run_dir") lines += line;
      const std::string_view code = line.substr(0, line.find('#'));
      in_list = (in_list || (key == "interface" && code.find('[') != code.npos)) &&
                code.find(']') == code.npos;
      lines += '\n';
    }
    const Value root = parse_document(lines, file);
    if (root.children.empty()) throw;
    take(root);
  }
  return places;
}

}  // namespace syngate::config
