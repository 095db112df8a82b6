syngate_test(keys_test LABEL unit LINK syngate_keys syngate_sys test_net)
