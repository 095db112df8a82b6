// Answers segments that belong to no connection, within a rate limit.
#pragma once

#include "engine/environment.hpp"
#include "tcp/context.hpp"
#include "wire/segment.hpp"

namespace syngate::engine {

class Responder {
 public:
  Responder(tcp::Context& context, const Environment& environment, std::uint32_t per_second)
      : context_(context),
        environment_(environment),
        per_second_(per_second),
        tokens_(per_second) {}

  /// RFC 9293 3.10.7.1.
  void reset(const wire::Segment& segment, wire::Marks marks,
             const wire::OptionWriter& options = {});
  /// Not rate-limited: the caller must limit these segments.
  void send(const wire::Segment& to, const wire::Header& header, const wire::OptionWriter& options);

 private:
  bool take_token();

  tcp::Context& context_;
  const Environment& environment_;
  std::int64_t per_second_;
  std::int64_t tokens_;
  Instant filled_at_ = context_.now;
};

}  // namespace syngate::engine
