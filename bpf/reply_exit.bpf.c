/* At TC ingress, behind the gate at XDP: sends the replies that XDP could not. */
#define SG_TC
#include "reply_exit.h"

SEC("tc")
int sg_reply_exit(struct __sk_buff* skb) {
  const __u8* ethernet = sg_begin(skb);
  if (ethernet + SG_ETHERNET_SIZE > sg_end(skb) || sg_u64(ethernet + 4) != sg.routes.mark << 16) {
    return SG_ACTION_PASS;
  }
  return sg_send_by_linux(skb, sg_u16(ethernet + 2));
}

char sg_license[] SEC("license") = "Dual BSD/GPL";
