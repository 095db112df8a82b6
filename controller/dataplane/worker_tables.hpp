// One worker's view of the tables that it shares with the gate.
#pragma once

#include <cstdint>
#include <vector>

#include "dataplane/maps.hpp"
#include "engine/environment.hpp"

namespace syngate::dataplane {

class WorkerTables final : public engine::GateTables {
 public:
  WorkerTables(const Maps& maps, engine::WorkerId worker);

  bool adopt(const Flow& flow) override;
  void linger(const Flow& flow) override;
  void release(const Flow& flow) override;
  std::optional<engine::WorkerId> owner(const Flow& flow) override;

  bool claim_token(std::uint32_t token) override;
  void release_token(std::uint32_t token) override;
  std::optional<engine::WorkerId> token_owner(std::uint32_t token) override;

  void set_half_open(engine::ServiceId service, std::uint32_t count) override;

 private:
  [[nodiscard]] __u64 hash_of(const Flow& flow) const;
  [[nodiscard]] __u64 hash_of(std::uint32_t token) const;
  [[nodiscard]] std::uint16_t value(unsigned state) const;
  [[nodiscard]] SharedTable::Entry mine(__u64 hash) const;
  [[nodiscard]] std::optional<engine::WorkerId> owner_of(__u64 hash) const;

  sg_state& state_;
  SharedTable table_;
  engine::WorkerId worker_;
  /// By local port. The shared port word changes only when one of these leaves or reaches zero.
  std::vector<std::uint32_t> flows_on_port_;
  std::vector<std::uint32_t> half_open_;
};

}  // namespace syngate::dataplane
