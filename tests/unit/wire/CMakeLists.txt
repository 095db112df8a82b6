syngate_test(wire_tests LABEL unit LINK test_frames syngate_wire)
