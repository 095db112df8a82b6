#include "apps/pump.hpp"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <array>
#include <cstdlib>
#include <thread>

#include "sys/error.hpp"
#include "sys/fd.hpp"

namespace syngate::apps {
namespace {

struct Ends {
  sys::Fd near;
  sys::Fd far;
};

Ends socket_ends() {
  std::array<int, 2> fds{};
  sys::check(socketpair(AF_UNIX, SOCK_STREAM, 0, fds.data()), "make a socket pair");
  return {sys::Fd(fds[0]), sys::Fd(fds[1])};
}

void write_text(const sys::Fd& fd, std::string_view text) {
  ASSERT_EQ(write(fd.get(), text.data(), text.size()), static_cast<ssize_t>(text.size()));
}

std::string read_to_end(const sys::Fd& fd) {
  std::string text;
  std::array<char, 65536> block{};
  for (ssize_t count = 0; (count = read(fd.get(), block.data(), block.size())) > 0;) {
    text.append(block.data(), static_cast<std::size_t>(count));
  }
  return text;
}

sys::Fd file_with(std::string_view text) {
  sys::Fd file(memfd_create("pump", 0));
  write_text(file, text);
  lseek(file.get(), 0, SEEK_SET);
  return file;
}

std::string content_of(const sys::Fd& file) {
  lseek(file.get(), 0, SEEK_SET);
  return read_to_end(file);
}

TEST(Pump, CopiesFilesBothWaysAndPassesOnTheEndOfInput) {
  std::string text;
  for (int i = 0; text.size() < 1'000'000; ++i) text += std::to_string(i);
  const sys::Fd output = file_with("");
  Ends ends = socket_ends();
  fcntl(ends.near.get(), F_SETFL, O_NONBLOCK);
  std::thread peer([&] {
    write_text(ends.far, read_to_end(ends.far));
    ends.far.reset();
  });
  pump(file_with(text).get(), output.get(), ends.near.get());
  peer.join();
  EXPECT_TRUE(content_of(output) == text);
}

TEST(Pump, GoesOnSendingAfterThePeersHalfClose) {
  const std::string text(1'000'000, 'x');
  const Ends ends = socket_ends();
  shutdown(ends.far.get(), SHUT_WR);
  std::thread peer([&] { EXPECT_EQ(read_to_end(ends.far).size(), text.size()); });
  pump(file_with(text).get(), file_with("").get(), ends.near.get());
  peer.join();
}

TEST(Pump, ReturnsWhenThePeerHasGoneThoughTheInputIsSilent) {
  const Ends input = socket_ends();
  const sys::Fd output = file_with("");
  Ends ends = socket_ends();
  write_text(ends.far, "last words");
  ends.far.reset();
  pump(input.near.get(), output.get(), ends.near.get());
  EXPECT_EQ(content_of(output), "last words");
}

TEST(Pump, AtATerminalTheServersEndIsEnough) {
  const sys::Fd master(posix_openpt(O_RDWR | O_NOCTTY));
  ASSERT_EQ(unlockpt(master.get()), 0);
  const sys::Fd terminal(open(ptsname(master.get()), O_RDWR | O_NOCTTY));
  const Ends ends = socket_ends();
  shutdown(ends.far.get(), SHUT_WR);
  pump(terminal.get(), terminal.get(), ends.near.get());
  EXPECT_EQ(read_to_end(ends.far), "");
}

TEST(Pump, AFullOutputIsAnError) {
  const Ends input = socket_ends();
  const Ends ends = socket_ends();
  write_text(ends.far, "x");
  const sys::Fd full(open("/dev/full", O_WRONLY));
  EXPECT_THROW(pump(input.near.get(), full.get(), ends.near.get()), sys::Error);
}

}  // namespace
}  // namespace syngate::apps
