syngate_test(dataplane_test LABEL unit LINK syngate_dataplane OpenSSL::Crypto)
