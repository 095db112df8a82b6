syngate_test(mptcp_test LABEL unit LINK test_sim OpenSSL::Crypto)
