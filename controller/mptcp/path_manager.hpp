// A session's addresses (RFC 8684 3.4), and the subflows that a client wants between them.
//
// A server announces its configured addresses. A client opens a subflow from each of its own to
// the server's first address, and one to each address that the server announces. It replaces a
// subflow that breaks, and tries a join that failed again only after news of either address
// (3.9.3).
#pragma once

#include <vector>

#include "mptcp/path_provider.hpp"
#include "mptcp/subflow.hpp"
#include "syngate/options.hpp"

namespace syngate::mptcp {

inline constexpr std::size_t max_subflows = 8;

class PathManager {
 public:
  /// Opens and closes subflows for it.
  class Owner {
   public:
    virtual void join(const Address& local, const Endpoint& remote, std::uint8_t remote_id) = 0;
    [[nodiscard]] virtual bool has_subflow(const Address& local, const Endpoint& remote) const = 0;
    virtual void drop_subflows_on(const Address& local) = 0;

   protected:
    ~Owner() = default;
  };

  PathManager(Owner& owner, PathProvider& provider, tcp::Context& context,
              const CapableHandshake& capable, const MptcpOptions& options, const Flow& first);

  /// The address ID and the backup flag for a subflow on this local address.
  SubflowEnds ends_for(const Endpoint& local);
  [[nodiscard]] bool accepts_join(const Endpoint& local) const;

  /// Both keys are known, and the peer has shown that it speaks MPTCP.
  void start();
  void on_announcement(const wire::AddAddress& option);
  void on_echo(const wire::AddAddress& option);
  void on_removal(std::uint8_t id);
  /// Plans a subflow in place of this one.
  void on_broken(const Flow& flow);
  /// Opens the subflows that are planned up to that time.
  void join_due_by(Instant time);
  /// Closes the subflows on addresses that the host has lost, and tells the peer.
  void check_addresses();

  /// Opens subflows and sends signals on `via`. False if some wait for room in the device.
  bool flush(Subflow& via);
  [[nodiscard]] Instant deadline() const;

 private:
  struct Local {
    MptcpAddress address;
    std::uint8_t id = 0;
    bool configured = false;
    bool withdrawn = false;
    std::uint8_t attempts = 0;
    Instant signal_at = never;  ///< When to announce or withdraw it next.
  };
  struct Pairing {
    Address local;
    Endpoint remote;
    std::uint8_t remote_id = 0;
    std::uint8_t attempts = 0;
    Instant try_at = Instant::min();
  };

  Local& local_for(const Endpoint& endpoint);
  void pair_with(const Endpoint& remote, std::uint8_t id);
  void plan(Pairing& pairing, Duration wait);
  /// The index of the address that is to be announced or withdrawn next, if any is.
  [[nodiscard]] std::size_t next_signal() const;
  bool signal(Local& local, Subflow& via);

  Owner& owner_;
  PathProvider& provider_;
  tcp::Context& context_;
  const CapableHandshake& capable_;
  Flow first_;
  std::vector<Local> locals_;  ///< Empty while the first address is the only one.
  std::vector<Pairing> pairings_;
  std::vector<wire::AddAddress> echoes_;
  std::uint8_t followed_ = 0;  ///< Announcements that gave a pairing.
  bool join_initial_;          ///< The server takes joins on the first flow's address and port.
  bool first_is_backup_ = false;
  bool priority_due_ = false;
};

}  // namespace syngate::mptcp
