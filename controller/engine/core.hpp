// The inside of an Engine: it finds each frame's connection, and gives connections their turns.
#pragma once

#include "engine/opener.hpp"

namespace syngate::engine {

class Core {
 public:
  Core(const EngineSettings& settings, const Environment& environment, Instant now);

  Resources& resources() { return resources_; }
  ConnectionTable& connections() { return connections_; }
  Opener& opener() { return opener_; }

  /// As in Engine.
  void receive(Bytes frame);
  void advance();
  [[nodiscard]] Instant deadline() const;

 private:
  void receive_segment(const wire::Segment& segment, const sg_admission* admission, Bytes frame);
  void receive_error(const wire::IcmpError& error, Bytes frame);
  bool hand_over(std::optional<WorkerId> owner, Bytes frame);
  void follow_network();
  void serve(Connection& connection);

  Resources resources_;
  ConnectionTable connections_{resources_};
  Opener opener_{resources_, connections_};
  std::uint32_t generation_;  ///< Of the network, when it was last followed.
  WorkerId worker_;
};

}  // namespace syngate::engine
