/* Runs at TC ingress, behind the gate and on its maps, while a kernel service exists. */
#define SG_TC
#include "job.h"

SEC("tc")
int sg_handoff(struct __sk_buff* frame) {
  (void)frame;
  return SG_ACTION_PASS;
}

char sg_license[] SEC("license") = "Dual BSD/GPL";
