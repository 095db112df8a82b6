#include "dataplane/source_samples.hpp"

#include <bpf/libbpf.h>

#include "dataplane/convert.hpp"
#include "sys/error.hpp"

namespace syngate::dataplane {

SourceSamples::SourceSamples(int ring) : ring_(nullptr, ring_buffer__free) {
  const auto on_record = [](void* self, void* record, std::size_t) {
    const auto& sample = *static_cast<const sg_sample*>(record);
    const Flow flow = from_gate({.addresses = {sample.source}, .v6 = sample.v6});
    (*static_cast<SourceSamples*>(self)->reader_)({sample.service, flow.remote.address,
                                                   static_cast<sg_sample_kind>(sample.kind),
                                                   sample.weight});
    return 0;
  };
  ring_.reset(ring_buffer__new(ring, on_record, this, nullptr));
  if (!ring_) throw sys::Error("open the ring of source samples", errno);
}

int SourceSamples::fd() const { return ring_buffer__epoll_fd(ring_.get()); }

// The gate takes a few thousand samples a second on each CPU at most, so this ends.
void SourceSamples::drain(const Reader& reader) {
  reader_ = &reader;
  ring_buffer__consume(ring_.get());
}

}  // namespace syngate::dataplane
