if(NOT TARGET syngate)
  return()
endif()
syngate_test(daemon_test LABEL unit LINK syngate_daemon test_net)
