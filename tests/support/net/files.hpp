// Scratch folders and whole files.
#pragma once

#include <string>
#include <string_view>

namespace syngate::net {

std::string read_file(const std::string& path);
void write_file(const std::string& path, std::string_view content);

/// A new folder with a short path, removed with its content.
class TempDir {
 public:
  TempDir();
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;
  ~TempDir();

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::string operator/(std::string_view name) const {
    return path_ + "/" + std::string(name);
  }

 private:
  std::string path_;
};

}  // namespace syngate::net
