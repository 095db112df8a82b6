// What `doctor` has to say. Each finding that is not "ok" comes with its remedy.
#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace syngate::cli {

struct Finding {
  std::string_view level;
  std::string_view topic;
  std::string text;
  std::string remedy;
};

struct Findings {
  std::vector<Finding> list;

  void ok(std::string_view topic, std::string text) {
    list.push_back({"ok", topic, std::move(text)});
  }
  void warning(std::string_view topic, std::string text, std::string remedy) {
    list.push_back({"warning", topic, std::move(text), std::move(remedy)});
  }
  void problem(std::string_view topic, std::string text, std::string remedy) {
    list.push_back({"problem", topic, std::move(text), std::move(remedy)});
  }
};

}  // namespace syngate::cli
