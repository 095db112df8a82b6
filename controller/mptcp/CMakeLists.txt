syngate_module(mptcp PUBLIC syngate_tcp PRIVATE OpenSSL::Crypto)
