syngate_test(cli_test LABEL unit LINK syngate_cli test_net)
target_compile_definitions(cli_test PRIVATE SOURCE_DIR="${PROJECT_SOURCE_DIR}")
