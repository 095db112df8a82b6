syngate_test(sim_tests LABEL sim LINK test_sim)
