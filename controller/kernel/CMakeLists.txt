syngate_module(kernel PUBLIC syngate_config syngate_dataplane)
syngate_embed_bpf(syngate_kernel probe uto)
