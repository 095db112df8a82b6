# libsyngate.so, its headers and its CMake package, in the install component "library".

add_library(syngate_library SHARED host.cpp)
add_library(syngate::syngate ALIAS syngate_library)
target_link_libraries(syngate_library PRIVATE syngate_runtime)
target_compile_features(syngate_library PUBLIC cxx_std_20)
target_include_directories(syngate_library PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
# The library never calls this public function itself, so nothing else would bring it in.
target_sources(syngate_library PRIVATE
  "$<FILTER:$<TARGET_OBJECTS:syngate_tcp>,INCLUDE,stream_error>")
target_link_options(syngate_library PRIVATE ${SYNGATE_LTO}
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
set_target_properties(syngate_library PROPERTIES
  OUTPUT_NAME syngate EXPORT_NAME syngate
  VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
# A build of the program is then enough for `cmake --install`.
if(TARGET syngate)
  add_dependencies(syngate syngate_library)
endif()

include(CMakePackageConfigHelpers)
write_basic_package_version_file(syngate-config-version.cmake COMPATIBILITY SameMajorVersion)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/syngate)
file(GLOB public_headers CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/include/syngate/*.hpp)

install(TARGETS syngate_library EXPORT syngate LIBRARY COMPONENT library)
install(FILES ${public_headers} DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/syngate COMPONENT library)
install(EXPORT syngate NAMESPACE syngate:: FILE syngate-config.cmake
        DESTINATION ${package_folder} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/syngate-config-version.cmake
        DESTINATION ${package_folder} COMPONENT library)
