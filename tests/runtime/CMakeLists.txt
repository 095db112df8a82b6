syngate_test(runtime_test LABEL integration LINK test_daemon test_frames)
