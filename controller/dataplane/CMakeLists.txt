include(${PROJECT_SOURCE_DIR}/cmake/Bpf.cmake)
pkg_check_modules(BPF REQUIRED IMPORTED_TARGET GLOBAL libbpf>=1.1)
syngate_module(dataplane PUBLIC syngate_engine syngate_sys PkgConfig::BPF)
syngate_embed_bpf(syngate_dataplane gate_xdp gate_xdp_kernel gate_tc handoff handoff_linux_cookie
                  reply_exit tc_stub)
