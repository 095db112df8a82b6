/*
 * The fields of the kernel's own structures that the programs read. libbpf finds their offsets in
 * the running kernel's BTF. Each socket structure starts with the one before it.
 */
#ifndef SYNGATE_BPF_KERNEL_KERNEL_STRUCTS_H
#define SYNGATE_BPF_KERNEL_KERNEL_STRUCTS_H

#include <linux/types.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct netns_ipv4___sg {
  int sysctl_tcp_rmem[3];
  int sysctl_tcp_adv_win_scale;
  __u8 sysctl_tcp_syncookies;
  __u8 sysctl_tcp_sack;
  __u8 sysctl_tcp_window_scaling;
  __u8 sysctl_tcp_timestamps;
};

struct net___sg {
  struct netns_ipv4___sg ipv4;
};

struct sock_common___sg {
  __u16 skc_num;
  __u8 skc_state;
  struct {
    struct net___sg* net;
  } skc_net;
};

struct sock_reuseport___sg {
  unsigned int synq_overflow_ts;
};

struct kernfs_node___sg {
  __u64 id;
};

struct cgroup_subsys_state___sg {
  struct cgroup___sg* cgroup;
  struct cgroup_subsys_state___sg* parent;
};

struct cgroup___sg {
  struct cgroup_subsys_state___sg self;
  struct kernfs_node___sg* kn;
};

struct sock___sg {
  int sk_rcvbuf;
  __u8 sk_userlocks;
  __u32 sk_ack_backlog;
  __u32 sk_max_ack_backlog;
  struct sock_reuseport___sg* sk_reuseport_cb;
  struct {
    struct cgroup___sg* cgroup;
  } sk_cgrp_data;
};

struct inet_connection_sock___sg {
  struct {
    struct {
      int counter;
    } qlen;
    struct {
      int max_qlen;
      void* ctx;
    } fastopenq;
  } icsk_accept_queue;
};

struct tcp_sock___sg {
  __u32 snd_una;
  __u32 snd_nxt;
  __u32 window_clamp;
  __u8 scaling_ratio;
  __u8 bpf_sock_ops_cb_flags;
  _Bool is_mptcp;
  void* md5sig_info;
  void* ao_info;
  struct {
    int ts_recent_stamp;
    __u16 user_mss;
  } rx_opt;
};

struct bpf_iter__tcp___sg {
  struct sock_common___sg* sk_common;
};

#pragma clang attribute pop

#endif
