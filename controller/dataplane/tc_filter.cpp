#include "dataplane/tc_filter.hpp"

#include <bpf/bpf.h>
#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <algorithm>
#include <mutex>
#include <regex>
#include <set>

#include "sys/error.hpp"
#include "sys/log.hpp"
#include "sys/random.hpp"

namespace syngate::dataplane {

SYNGATE_EMBEDDED_BPF(tc_stub)

namespace {

std::mutex filters_mutex;
std::set<TcFilter*> filters_of_process;

/// What a filter's name says: "syngate-1:PROGRAM:TOKEN", and ":qdisc" if syngate added the qdisc.
struct FilterName {
  std::uint32_t program = 0;  ///< The id of the stub's target.
  std::uint64_t token = 0;
  bool owns_qdisc = false;

  static std::optional<FilterName> parse(const std::string& text) {
    static const std::regex form("syngate-1:([0-9]{1,10}):([0-9a-f]{16})(:qdisc)?");
    std::smatch parts;
    if (!std::regex_match(text, parts, form)) return std::nullopt;
    return FilterName{static_cast<std::uint32_t>(std::stoull(parts[1])),
                      std::stoull(parts[2], nullptr, 16), parts[3].matched};
  }

  [[nodiscard]] std::string text() const {
    return fmt::format("syngate-1:{}:{:016x}{}", program, token, owns_qdisc ? ":qdisc" : "");
  }
};

// A filter's owner holds an abstract socket that is named after the token. Such a name belongs to
// the network namespace, ends with the process, and takes no privilege to look at, unlike the
// stub's map. Returns no descriptor if the name is taken.
sys::Fd claim(std::uint64_t token) {
  constexpr std::string_view action = "mark the owner of a TC filter";
  sys::Fd socket(sys::check(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), action));
  sockaddr_un address{.sun_family = AF_UNIX};
  const std::size_t length = fmt::format("syngate-tc-{:016x}", token)
                                 .copy(&address.sun_path[1], sizeof address.sun_path - 1);
  const auto size = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length);
  if (::bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), size) == 0) return socket;
  if (errno != EADDRINUSE) throw sys::Error(action, errno);
  return {};
}

bool is_leftover(const ClsactFilter& filter) {
  const auto name = FilterName::parse(filter.name);
  return name && claim(name->token);
}

bool owns_qdisc(const ClsactFilter& filter) {
  const auto name = FilterName::parse(filter.name);
  return name && name->owns_qdisc;
}

void remove_filter(const Clsact& clsact, const ClsactFilter& filter) {
  clsact.remove(filter);
  if (owns_qdisc(filter) && clsact.filters().empty()) clsact.remove_qdisc();
}

std::optional<std::string> remove_leftovers(const Clsact& clsact, const std::string& device) {
  unsigned count = 0;
  for (const ClsactFilter& filter : clsact.filters()) {
    if (!is_leftover(filter)) continue;
    remove_filter(clsact, filter);
    ++count;
  }
  if (count == 0) return std::nullopt;
  return fmt::format("removed {} TC filter(s) that a killed syngate left on {}", count, device);
}

std::uint32_t id_of(int program) {
  bpf_prog_info info{};
  __u32 size = sizeof info;
  sys::check(bpf_obj_get_info_by_fd(program, &info, &size), "identify a TC program");
  return info.id;
}

}  // namespace

TcFilter::TcFilter(int program, const sys::Link& link, bool egress, std::optional<int> ahead)
    : device_(link.name),
      index_(link.index),
      netlink_(NETLINK_ROUTE),
      clsact_(netlink_, link.index, link.name),
      stub_(tc_stub_object(), "the stub for TC filters"),
      program_(id_of(program)),
      ahead_(ahead ? id_of(*ahead) : 0),
      token_(sys::random_value<std::uint64_t>()),
      presence_(claim(token_)),
      filter_{.egress = egress} {
  stub_.load();
  constexpr std::uint32_t only = 0;
  sys::check(bpf_map_update_elem(stub_.map("sg_target"), &only, &program, BPF_ANY),
             "point a TC filter at its program");
  const std::lock_guard lock(filters_mutex);
  if (const auto line = remove_leftovers(clsact_, device_)) {
    sys::log_line(sys::LogLevel::info, *line);
  }
  add();
  keep_ahead_in_front();
  filters_of_process.insert(this);
}

TcFilter::~TcFilter() {
  const std::lock_guard lock(filters_mutex);
  filters_of_process.erase(this);
  try {
    if (filter_.handle != 0) remove_filter(clsact_, filter_);
  } catch (const std::exception& error) {
    // The device or the qdisc has gone first. Otherwise the filter is a leftover, and harmless.
    sys::log_line(sys::LogLevel::debug, error.what());
  }
}

void TcFilter::restore() {
  const std::lock_guard lock(filters_mutex);
  const bool in_place = filter_.handle == 0 ? clsact_.qdisc() == Clsact::Qdisc::ingress
                                            : std::ranges::count(clsact_.filters(), filter_.name,
                                                                 &ClsactFilter::name);
  if (in_place) return;
  add();
  keep_ahead_in_front();
  sys::log(sys::LogLevel::warning, "syngate's TC filter was missing from {}, and is back", device_);
}

void TcFilter::add() {
  const bool made_qdisc = clsact_.add_qdisc();
  if (filter_.egress && clsact_.qdisc() == Clsact::Qdisc::ingress) {
    filter_.handle = 0;
    return sys::log(sys::LogLevel::warning,
                    "{0} has an ingress qdisc, which has no egress hook, so a client may be reset "
                    "when its first segment is corrupted. Put its filters on a clsact qdisc: "
                    "tc qdisc del dev {0} ingress; tc qdisc add dev {0} clsact",
                    device_);
  }
  ClsactFilter next{
      .egress = filter_.egress,
      .priority = 1,
      // Other owners choose small handles, and replace whatever has them.
      .handle = sys::random_value<std::uint32_t>() >> 2 | 1U << 30,
      .name = FilterName{program_, token_,
                         made_qdisc || std::ranges::any_of(clsact_.filters(), owns_qdisc)}
                  .text()};
  try {
    while (!clsact_.add(next, stub_.program("syngate_stub"))) ++next.priority;
  } catch (const sys::Error&) {
    if (made_qdisc) clsact_.remove_qdisc();
    throw;
  }
  filter_ = std::move(next);
  if (filter_.priority == 1) return;
  sys::log(sys::LogLevel::warning,
           "the TC filters of {} with a priority below {} run before syngate's, which misses the "
           "packets that they accept. Give them a later priority, and restart syngate",
           device_, filter_.priority);
}

// The newest filter of a priority runs first, so the one ahead is added anew.
void TcFilter::keep_ahead_in_front() {
  for (TcFilter* const other : filters_of_process) {
    if (other->program_ != ahead_ || other->index_ != index_) continue;
    const ClsactFilter earlier = other->filter_;
    const bool present = std::ranges::count(clsact_.filters(), earlier.name, &ClsactFilter::name);
    other->add();
    if (present) clsact_.remove(earlier);
  }
}

std::vector<std::uint32_t> tc_filter_programs(const sys::Link& link) {
  std::vector<std::uint32_t> ids;
  sys::Netlink netlink(NETLINK_ROUTE);
  for (const ClsactFilter& filter : Clsact(netlink, link.index, link.name).filters()) {
    if (filter.egress || filter.program == 0 || is_leftover(filter)) continue;
    const auto name = FilterName::parse(filter.name);
    ids.push_back(name ? name->program : filter.program);
  }
  return ids;
}

std::vector<std::string> remove_tc_leftovers() {
  std::vector<std::string> lines;
  sys::Netlink netlink(NETLINK_ROUTE);
  for (const int index : Clsact::devices(netlink)) {
    try {
      const std::string device = sys::read_link(netlink, index).name;
      if (auto line = remove_leftovers({netlink, index, device}, device)) lines.push_back(*line);
    } catch (const sys::Error& error) {
      // The device has just gone, or another process was quicker.
      if (error.code() != ENODEV && error.code() != ENOENT) throw;
    }
  }
  return lines;
}

}  // namespace syngate::dataplane
