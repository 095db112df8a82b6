syngate_test(net_test LABEL integration LINK test_net)
