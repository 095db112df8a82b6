syngate_module(kernel PUBLIC syngate_keys syngate_dataplane)
syngate_embed_bpf(syngate_kernel probe uto)
