#include "net/process.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <poll.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <cstdio>
#include <ctime>

#include "net/files.hpp"
#include "net/namespace.hpp"

namespace syngate::net {
namespace {

std::string descriptor_path(const sys::Fd& fd) { return fmt::format("/proc/self/fd/{}", fd.get()); }

sys::Fd memory_file() {
  return sys::Fd(sys::check(::memfd_create("stream", MFD_CLOEXEC), "create a memory file"));
}

/// A file that takes any amount of output, so a child never blocks on a pipe.
sys::Fd output_file() {
  sys::Fd file = memory_file();
  sys::check(::fcntl(file.get(), F_SETFL, O_APPEND), "set O_APPEND");
  return file;
}

void require_in_child(bool done, const char* step) {
  if (done) return;
  std::perror(step);
  ::_exit(127);
}

void mount_own_sysfs() {
  require_in_child(::unshare(CLONE_NEWNS) == 0, "unshare the mounts");
  require_in_child(::mount(nullptr, "/", nullptr, MS_SLAVE | MS_REC, nullptr) == 0, "detach /");
  ::umount2("/sys", MNT_DETACH);
  require_in_child(::mount("sysfs", "/sys", "sysfs", 0, nullptr) == 0, "mount /sys");
}

struct ChildSetup {
  pid_t parent;
  int network;
  int cgroup;
  std::array<int, 3> streams;
};

/// Runs between fork and exec, so it allocates nothing.
[[noreturn]] void become(char* const* argv, const ChildSetup& setup, const Launch& launch) {
  ::setpgid(0, 0);
  ::prctl(PR_SET_PDEATHSIG, launch.orphan_signal);
  if (::getppid() != setup.parent) ::_exit(127);
  int target = 0;
  for (const int stream : setup.streams) ::dup2(stream, target++);
  require_in_child(::setns(setup.network, CLONE_NEWNET) == 0, "enter the namespace");
  require_in_child(setup.cgroup < 0 || ::write(setup.cgroup, "0", 1) == 1, "enter the cgroup");
  if (launch.own_sysfs) mount_own_sysfs();
  if (launch.descriptor >= 0) ::fcntl(::dup2(launch.descriptor, target++), F_SETFD, 0);
  ::close_range(static_cast<unsigned>(target), ~0U, 0);
  sigset_t none;
  sigemptyset(&none);
  ::sigprocmask(SIG_SETMASK, &none, nullptr);
  ::execvp(argv[0], argv);
  std::perror(argv[0]);
  ::_exit(127);
}

}  // namespace

void pin(pid_t thread, unsigned cpu) {
  cpu_set_t only{};
  CPU_SET(cpu, &only);
  sys::check(::sched_setaffinity(thread, sizeof only, &only), fmt::format("pin to CPU {}", cpu));
}

Process::Process(const Namespace& where, const std::vector<std::string>& argv, const Launch& launch)
    : name_(argv.at(0)), out_(output_file()), err_(output_file()) {
  const sys::Fd input = memory_file();
  write_file(descriptor_path(input), launch.input);
  sys::Fd cgroup;
  if (!launch.cgroup.empty()) {
    const std::string members = launch.cgroup + "/cgroup.procs";
    cgroup.reset(sys::check(::open(members.c_str(), O_WRONLY | O_CLOEXEC), "open " + members));
  }
  std::vector<char*> words;
  words.reserve(argv.size() + 1);
  for (const auto& word : argv) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);

  const ChildSetup setup{
      ::getpid(), where.fd(), cgroup.get(), {input.get(), out_.get(), err_.get()}};
  id_ = sys::check(::fork(), "start " + name_);
  if (id_ == 0) become(words.data(), setup, launch);
  ::setpgid(id_, id_);
  exit_event_.reset(static_cast<int>(::syscall(SYS_pidfd_open, id_, 0)));
}

Process::~Process() {
  ::kill(-id_, SIGKILL);
  ::waitpid(id_, nullptr, 0);
}

// The child stays a zombie until the destructor, so that its id cannot pass to another process.
bool Process::reap(std::chrono::milliseconds limit) {
  if (status_) return true;
  pollfd exit{exit_event_.get(), POLLIN, 0};
  if (::poll(&exit, 1, static_cast<int>(limit.count())) <= 0) return false;
  siginfo_t info{};
  sys::check(::waitid(P_PID, static_cast<id_t>(id_), &info, WEXITED | WNOWAIT), "wait");
  status_ = info.si_code == CLD_EXITED ? info.si_status : 128 + info.si_status;
  return true;
}

bool Process::running() { return !reap({}); }

void Process::signal(int number) { ::kill(id_, number); }

Outcome Process::wait(std::chrono::milliseconds limit) {
  if (!reap(limit)) {
    throw sys::Error(
        fmt::format("{} still runs after {} ms:\n{}{}", name_, limit.count(), out(), err()));
  }
  return {*status_, out(), err()};
}

Outcome Process::stop(int signal_number) {
  signal(signal_number);
  return wait();
}

std::string Process::out() const { return read_file(descriptor_path(out_)); }
std::string Process::err() const { return read_file(descriptor_path(err_)); }

std::size_t Process::resident_bytes() const {
  const std::string memory = read_file(fmt::format("/proc/{}/smaps_rollup", id_));
  return std::stoul(memory.substr(memory.find("Rss:") + 4)) * 1024;
}

std::size_t Process::descriptors() const {
  const std::string path = fmt::format("/proc/{}/fd", id_);
  DIR* folder = ::opendir(path.c_str());
  if (folder == nullptr) throw sys::Error("open " + path, errno);
  std::size_t count = 0;
  while (const dirent* entry = ::readdir(folder)) count += entry->d_name[0] == '.' ? 0 : 1;
  ::closedir(folder);
  return count;
}

std::chrono::nanoseconds Process::cpu_time() const {
  clockid_t clock{};
  if (const int error = ::clock_getcpuclockid(id_, &clock)) {
    throw sys::Error("find the clock of " + name_, error);
  }
  timespec used{};
  sys::check(::clock_gettime(clock, &used), "read the clock of " + name_);
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

}  // namespace syngate::net
