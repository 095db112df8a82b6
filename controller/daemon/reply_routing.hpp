// Keeps a local backend's replies on this host when the relay connects from a foreign address.
//
// For each route that is held there is a policy rule, `from BACKEND iif lo ipproto tcp sport PORT`,
// to a table in which every address is local. The table's number derives from the interface's
// name, by which a later process finds what a killed one left.
#pragma once

#include <compare>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>

#include "syngate/address.hpp"

namespace syngate::daemon {

/// Any thread may use it. Failures throw sys::Error.
class ReplyRouting : public std::enable_shared_from_this<ReplyRouting> {
 public:
  struct Route {
    Endpoint backend;
    bool spare_only = false;  ///< Only replies to 100::/64, the relay's spare IPv6 sources.

    friend auto operator<=>(const Route&, const Route&) = default;
  };
  using Hold = std::shared_ptr<const void>;

  explicit ReplyRouting(const std::string& interface);
  ReplyRouting(const ReplyRouting&) = delete;
  ReplyRouting& operator=(const ReplyRouting&) = delete;
  ~ReplyRouting();

  /// The route stays while the result lives, and until the last socket that needs it has closed.
  Hold hold(const Route& route);
  /// Removes what is no longer needed, and adds again what someone else has removed.
  void tick();
  /// While it is on, other processes of this daemon may need any rule, so none is removed.
  void share(bool on);
  /// Returns how many rules of an earlier process it removed.
  std::size_t remove_leftovers();

 private:
  std::size_t synchronize();

  std::uint32_t table_;
  std::mutex mutex_;
  bool shared_ = false;
  std::map<Route, std::weak_ptr<const void>> held_;
};

}  // namespace syngate::daemon
