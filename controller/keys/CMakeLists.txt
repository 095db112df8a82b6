syngate_module(keys PUBLIC syngate_config PRIVATE syngate_sys OpenSSL::Crypto)
