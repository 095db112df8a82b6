/*
 * The User Timeout Option (RFC 5482) for kernel sockets. One copy is attached to each configured
 * cgroup. It sees the sockets of every network namespace there, and acts on its own only.
 */
#include <linux/bpf.h>
#include <linux/in.h>
#include <linux/tcp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>
#include <stdbool.h>

#include "kernel/kernel_structs.h"
#include "syngate/abi/kernel.h"
#include "syngate/abi/service.h"

char LICENSE[] SEC("license") = "Dual BSD/GPL";

#define SG_AF_INET 2
#define SG_TCP_BPF_SOCK_OPS_CB_FLAGS 1008 /* Linux 6.12, which is newer than the headers. */
#define SG_UTO_KIND 28
#define SG_UTO_MINUTES 0x8000
#define SG_LINUX_MIN_RTO_MS 200
#define SG_LONGEST_TIMEOUT_S (0x7fffffff / 1000) /* TCP_USER_TIMEOUT is an int of milliseconds. */

#define SG_WRITING BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG
#define SG_READING BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG

struct uto_option {
  __u8 kind;
  __u8 length;
  __be16 field;
};

struct uto_connection {
  __u32 remote_s;   /* REMOTE_UTO, or 0. */
  __u32 applied_ms; /* What this program last set. Any other value is the application's. */
  __u32 announced;  /* The generation of the policy that was last written. */
  bool left_alone;
};

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sg_uto_home);
} home SEC(".maps");

/* Each port also has an entry with the zero address, by which its listeners are found. */
struct {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, SG_UTO_ENDPOINTS);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __type(key, struct sg_kernel_endpoint);
  __type(value, struct sg_uto_policy);
} policies SEC(".maps");

/* From a request's socket cookie, which its connection inherits, to the SYN's value. */
struct {
  __uint(type, BPF_MAP_TYPE_LRU_HASH);
  __uint(max_entries, SG_UTO_OFFERS);
  __type(key, __u64);
  __type(value, __u32);
} offers SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_SK_STORAGE);
  __uint(map_flags, BPF_F_NO_PREALLOC);
  __type(key, int);
  __type(value, struct uto_connection);
} connections SEC(".maps");

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, SG_UTO_COUNTER_COUNT);
  __type(key, __u32);
  __type(value, __u64);
} counters SEC(".maps");

static __always_inline void count(__u32 counter) {
  __u64* value = bpf_map_lookup_elem(&counters, &counter);
  if (value) __sync_fetch_and_add(value, 1);
}

static __always_inline struct sg_uto_home* find_home(void) {
  const __u32 first = 0;
  return bpf_map_lookup_elem(&home, &first);
}

static __always_inline struct uto_connection* connection_of(struct bpf_sock_ops* ops, __u64 flags) {
  struct bpf_sock* sk = ops->sk;
  return sk ? bpf_sk_storage_get(&connections, sk, NULL, flags) : NULL;
}

static __always_inline bool is_served_port(__u32 port) {
  const struct sg_kernel_endpoint any = {.port = port};
  return bpf_map_lookup_elem(&policies, &any) != NULL;
}

/* Null for a socket of no service. */
static __always_inline const struct sg_uto_policy* policy_of(struct bpf_sock_ops* ops) {
  struct sg_kernel_endpoint local = {.port = ops->local_port};
  if (ops->family == SG_AF_INET) {
    local.address[2] = bpf_htonl(0xffff);
    local.address[3] = ops->local_ip4;
    asm volatile("" ::: "memory"); /* The verifier refuses one load shared by both branches. */
  } else {
    local.address[0] = ops->local_ip6[0];
    local.address[1] = ops->local_ip6[1];
    local.address[2] = ops->local_ip6[2];
    local.address[3] = ops->local_ip6[3];
  }
  return bpf_map_lookup_elem(&policies, &local);
}

static __always_inline void change_callbacks(struct bpf_sock_ops* ops, __u32 on, __u32 off) {
  bpf_sock_ops_cb_flags_set(ops, (int)((ops->bpf_sock_ops_cb_flags | on) & ~off));
}

/* In seconds. 0 stands for no option, a wrong length and the reserved value alike. */
static __always_inline __u32 read_option(struct bpf_sock_ops* ops, __u64 from) {
  struct uto_option option = {.kind = SG_UTO_KIND};
  if (bpf_load_hdr_opt(ops, &option, sizeof option, from) != sizeof option) return 0;
  const __u32 field = bpf_ntohs(option.field);
  const __u32 seconds = (field & ~SG_UTO_MINUTES) * (field & SG_UTO_MINUTES ? 60 : 1);
  if (seconds) count(SG_uto_received);
  return seconds;
}

/* Section 3.1: min(U_LIMIT, max(ADV_UTO, REMOTE_UTO, L_LIMIT)), and above the RTO. */
static __always_inline __u32 timeout_ms(const struct sg_uto_policy* policy, __u32 remote_s,
                                        __u32 srtt_ms) {
  __u32 seconds = policy->advertise;
  if (policy->changeable && remote_s > seconds) seconds = remote_s;
  if (seconds < policy->lower_limit) seconds = policy->lower_limit;
  if (seconds > policy->upper_limit) seconds = policy->upper_limit;
  if (seconds > SG_LONGEST_TIMEOUT_S) seconds = SG_LONGEST_TIMEOUT_S;
  const __u32 above_rto = 3 * srtt_ms + SG_LINUX_MIN_RTO_MS + 1; /* RFC 6298 2.2 */
  return seconds * 1000 > above_rto ? seconds * 1000 : above_rto;
}

/* Takes `remote_s` as the peer's new value unless it is 0, and sets the socket's timeout. */
static __always_inline void adjust(struct bpf_sock_ops* ops, const struct sg_uto_policy* policy,
                                   __u32 remote_s) {
  struct uto_connection* connection = connection_of(ops, BPF_SK_STORAGE_GET_F_CREATE);
  __u32 current = 0;
  if (!connection || bpf_getsockopt(ops, IPPROTO_TCP, TCP_USER_TIMEOUT, &current, sizeof current)) {
    return count(SG_uto_failed);
  }
  if (remote_s) connection->remote_s = remote_s;
  if (connection->left_alone) return;
  if (current != connection->applied_ms) {
    connection->left_alone = true;
    return count(SG_uto_left_alone);
  }

  __u32 wanted = timeout_ms(policy, connection->remote_s, ops->srtt_us / 8 / 1000);
  if (wanted == current) return;
  if (bpf_setsockopt(ops, IPPROTO_TCP, TCP_USER_TIMEOUT, &wanted, sizeof wanted)) {
    return count(SG_uto_failed);
  }
  connection->applied_ms = wanted;
  count(SG_uto_applied);
}

/* The segment at hand is the one that ended the handshake, or the SYN with Fast Open. */
static __always_inline void on_established(struct bpf_sock_ops* ops,
                                           const struct sg_uto_policy* policy) {
  const __u64 socket = bpf_get_socket_cookie(ops);
  __u32 remote_s = read_option(ops, 0);
  const __u32* offered = bpf_map_lookup_elem(&offers, &socket);
  if (offered) {
    if (!remote_s) remote_s = *offered;
    bpf_map_delete_elem(&offers, &socket);
  }
  if (!remote_s) remote_s = read_option(ops, BPF_LOAD_HDR_OPT_TCP_SYN); /* See sg_uto_announce. */
  adjust(ops, policy, remote_s);
  change_callbacks(ops, SG_READING | SG_WRITING, 0);
}

/* Without room the option waits, since the callback stays on until it is written. */
static __always_inline void on_reserve(struct bpf_sock_ops* ops) {
  if (!ops->is_fullsock) {
    const __u32 offered = read_option(ops, BPF_LOAD_HDR_OPT_TCP_SYN);
    if (offered) {
      const __u64 request = bpf_get_socket_cookie(ops);
      bpf_map_update_elem(&offers, &request, &offered, BPF_ANY);
    }
  }
  bpf_reserve_hdr_opt(ops, sizeof(struct uto_option), 0);
}

static __always_inline void on_write(struct bpf_sock_ops* ops, const struct sg_uto_policy* policy,
                                     __u32 generation) {
  const struct uto_option option = {SG_UTO_KIND, sizeof option, policy->field};
  if (bpf_store_hdr_opt(ops, &option, sizeof option, 0)) return;
  count(SG_uto_sent);
  if (!ops->is_fullsock) return;
  adjust(ops, policy, 0); /* The policy may have changed: see sg_uto_announce. */
  struct uto_connection* connection = connection_of(ops, 0);
  if (connection) connection->announced = generation;
  /* Where sg_uto_announce could not switch writing on again, it stays on. */
  int callbacks = 0;
  const bool stays = connection && bpf_getsockopt(ops, IPPROTO_TCP, SG_TCP_BPF_SOCK_OPS_CB_FLAGS,
                                                  &callbacks, sizeof callbacks);
  change_callbacks(ops, SG_READING, stays ? 0 : SG_WRITING);
}

static __always_inline bool has_announced(struct bpf_sock_ops* ops, __u32 generation) {
  const struct uto_connection* connection = connection_of(ops, 0);
  return connection && connection->announced == generation;
}

static __always_inline void on_parse(struct bpf_sock_ops* ops, const struct sg_uto_policy* policy) {
  const __u32 remote_s = read_option(ops, 0);
  if (remote_s) adjust(ops, policy, remote_s);
}

SEC("sockops")
int sg_uto(struct bpf_sock_ops* ops) {
  const struct sg_uto_home* here = find_home();
  if (!here || here->namespace_cookie != bpf_get_netns_cookie(ops)) return 1;
  const __u32 event = ops->op;
  const __u32 generation = here->generation;
  const bool writes =
      event == BPF_SOCK_OPS_HDR_OPT_LEN_CB || event == BPF_SOCK_OPS_WRITE_HDR_OPT_CB;
  if ((writes && has_announced(ops, generation)) || !is_served_port(ops->local_port)) return 1;

  if (event == BPF_SOCK_OPS_TCP_LISTEN_CB) {
    change_callbacks(ops, SG_WRITING, 0);
    return 1;
  }
  const struct sg_uto_policy* policy = policy_of(ops);
  if (!policy) {
    /* The listener has further addresses, and those connections inherit its callback. */
    if (event == BPF_SOCK_OPS_HDR_OPT_LEN_CB) change_callbacks(ops, 0, SG_WRITING);
    return 1;
  }
  switch (event) {
    case BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB: on_established(ops, policy); break;
    case BPF_SOCK_OPS_HDR_OPT_LEN_CB: on_reserve(ops); break;
    case BPF_SOCK_OPS_WRITE_HDR_OPT_CB: on_write(ops, policy, generation); break;
    case BPF_SOCK_OPS_PARSE_HDR_OPT_CB: on_parse(ops, policy); break;
    default: break;
  }
  return 1;
}

/*
 * The controller runs this over its namespace's sockets when a policy is new. Listeners that were
 * there first then write the option, and each connection takes the policy with its next segment.
 *
 * An older kernel refuses that. Its connections have writing on anyway. Its listeners are told to
 * save each SYN, for the peer's value, and the program at TC egress completes their SYN-ACKs.
 */
SEC("iter/tcp")
int sg_uto_announce(struct bpf_iter__tcp___sg* step) {
  struct sock_common___sg* common = step->sk_common;
  if (!common || !is_served_port(common->skc_num)) return 0;
  struct tcp_sock___sg* tp = (void*)bpf_skc_to_tcp_sock(common);
  if (!tp) return 0;
  int callbacks = tp->bpf_sock_ops_cb_flags | SG_WRITING;
  if ((tp->bpf_sock_ops_cb_flags & SG_WRITING) ||
      !bpf_setsockopt(tp, IPPROTO_TCP, SG_TCP_BPF_SOCK_OPS_CB_FLAGS, &callbacks,
                      sizeof callbacks) ||
      common->skc_state != BPF_TCP_LISTEN) {
    return 0;
  }
  struct sg_uto_home* here = find_home();
  if (here) here->silent_listeners++;
  int saves = 0;
  bpf_getsockopt(tp, IPPROTO_TCP, TCP_SAVE_SYN, &saves, sizeof saves);
  if (saves) return 0;
  saves = 1;
  if (bpf_setsockopt(tp, IPPROTO_TCP, TCP_SAVE_SYN, &saves, sizeof saves)) count(SG_uto_failed);
  return 0;
}
