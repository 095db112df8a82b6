add_test(NAME Scripts.NameWhatTheyNeedAndChooseAClang COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/needs.sh)
set_tests_properties(Scripts.NameWhatTheyNeedAndChooseAClang PROPERTIES LABELS unit)
