/*
 * The hand-off for kernels without bpf_sk_assign_tcp_reqsk(). A weak reference would not do: libbpf
 * then searches the modules for it, which takes CAP_SYS_ADMIN.
 */
#define SG_LINUX_COOKIE_ONLY
#include "handoff.bpf.c" /* NOLINT(bugprone-suspicious-include) */
