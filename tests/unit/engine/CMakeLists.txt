syngate_test(engine_tests LABEL unit LINK test_sim fmt::fmt)
