syngate_module(engine PUBLIC syngate_tcp PRIVATE syngate_mptcp)
