add_test(NAME Docs.NameOnlyTestsThatExist COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/named_tests.sh)
set_tests_properties(Docs.NameOnlyTestsThatExist PROPERTIES LABELS unit)

add_test(NAME Docs.LinksResolve COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/links.sh)
set_tests_properties(Docs.LinksResolve PROPERTIES LABELS unit)
