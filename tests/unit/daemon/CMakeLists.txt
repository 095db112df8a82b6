syngate_test(daemon_test LABEL unit LINK syngate_daemon test_net)
