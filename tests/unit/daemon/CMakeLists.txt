syngate_test(daemon_test LABEL unit NEEDS_ROOT ControlSocket.IsRootsAlone* LINK syngate_daemon test_net)
