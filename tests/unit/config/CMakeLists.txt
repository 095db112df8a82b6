syngate_test(config_test LABEL unit LINK syngate_config syngate_sys test_net)
target_compile_definitions(config_test PRIVATE SOURCE_DIR="${PROJECT_SOURCE_DIR}")
