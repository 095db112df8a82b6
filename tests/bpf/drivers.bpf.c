/* Each program lays a frame out as some driver does, and then runs the gate on it. */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

struct {
  __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u32);
} gate SEC(".maps");

enum { ETHERNET_SIZE = 14, LONGEST_FRAME = 128, HEADROOM = 256 };

/* As gve does. The frame is moved to the very start of its buffer. */
SEC("xdp.frags")
int without_headroom(struct xdp_md* frame) {
  __u8 bytes[LONGEST_FRAME] = {};
  __u64 less = bpf_xdp_get_buff_len(frame) - 1;
  barrier_var(less);
  if (less >= LONGEST_FRAME || bpf_xdp_load_bytes(frame, 0, bytes, less + 1)) return XDP_ABORTED;
  int moved = 0;
  while (moved < HEADROOM && bpf_xdp_adjust_head(frame, -8) == 0) moved += 8;
  if (bpf_xdp_store_bytes(frame, 0, bytes, less + 1) || bpf_xdp_adjust_tail(frame, -moved)) {
    return XDP_ABORTED;
  }
  bpf_tail_call(frame, &gate, 0);
  return XDP_ABORTED;
}

/* As mlx5 does. All but the last bytes of the first buffer are padding, which this takes off. */
SEC("xdp.frags")
int with_split_headers(struct xdp_md* frame) {
  if (bpf_xdp_adjust_head(frame, (int)(frame->data_end - frame->data) - ETHERNET_SIZE)) {
    return XDP_ABORTED;
  }
  bpf_tail_call(frame, &gate, 0);
  return XDP_ABORTED;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
