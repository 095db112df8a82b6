syngate_test(integration_test LABEL integration LINK test_daemon)
add_dependencies(integration_test clock_step)
target_compile_definitions(integration_test PRIVATE CLOCK_STEP="$<TARGET_FILE:clock_step>")
