include_guard(GLOBAL)

if(CMAKE_C_COMPILER_ID STREQUAL "Clang")
  set(SYNGATE_BPF_CLANG ${CMAKE_C_COMPILER} CACHE FILEPATH "The clang that compiles BPF")
endif()
find_program(SYNGATE_BPF_CLANG NAMES clang-19 clang REQUIRED)

# syngate_embed_bpf(TARGET NAME...)
#
# Has Makefile.bpf build each bpf/NAME.bpf.c, and puts the object's bytes into TARGET, where
# SYNGATE_EMBEDDED_BPF(NAME) of dataplane/object.hpp names them.
function(syngate_embed_bpf target)
  find_program(SYNGATE_MAKE make REQUIRED)
  file(GLOB_RECURSE headers CONFIGURE_DEPENDS
       ${PROJECT_SOURCE_DIR}/bpf/*.h ${PROJECT_SOURCE_DIR}/include/syngate/abi/*.h)
  set(out ${PROJECT_BINARY_DIR}/bpf)
  foreach(name IN LISTS ARGN)
    set(object ${out}/${name}.bpf.o)
    # -B, since CMake has found the object stale, and a compiler cache may confuse make.
    add_custom_command(OUTPUT ${object}
      COMMAND ${SYNGATE_MAKE} -s -B -f ${PROJECT_SOURCE_DIR}/Makefile.bpf OUT=${out}
              "CLANG=${CMAKE_C_COMPILER_LAUNCHER} ${SYNGATE_BPF_CLANG}" ${object}
      DEPENDS ${PROJECT_SOURCE_DIR}/Makefile.bpf ${PROJECT_SOURCE_DIR}/bpf/${name}.bpf.c ${headers}
      VERBATIM)
    set(source ${CMAKE_CURRENT_BINARY_DIR}/${name}_object.c)
    file(CONFIGURE OUTPUT ${source} @ONLY CONTENT [[
__asm__(".pushsection .rodata\n"
        ".global syngate_bpf_@name@, syngate_bpf_@name@_end\n"
        ".balign 16\n"
        "syngate_bpf_@name@: .incbin \"@object@\"\n"
        "syngate_bpf_@name@_end:\n"
        ".popsection");
]])
    set_source_files_properties(${source} PROPERTIES
      OBJECT_DEPENDS ${object} SKIP_UNITY_BUILD_INCLUSION ON)
    target_sources(${target} PRIVATE ${source})
  endforeach()
endfunction()

# syngate_test_bpf(TARGET NAME)
#
# Builds NAME.bpf.c of the current folder into tests/NAME.bpf.o before TARGET, whose macro
# NAME_OBJECT, in capitals, is that path.
function(syngate_test_bpf target name)
  set(object ${PROJECT_BINARY_DIR}/tests/${name}.bpf.o)
  add_custom_command(OUTPUT ${object}
    COMMAND ${SYNGATE_BPF_CLANG} -target bpf -O2 -g -Wall -Werror -MD -MF ${object}.d
            -I${PROJECT_SOURCE_DIR}/tests/support
            -idirafter ${CMAKE_SYSROOT}/usr/include/${CMAKE_LIBRARY_ARCHITECTURE}
            -c ${CMAKE_CURRENT_SOURCE_DIR}/${name}.bpf.c -o ${object}
    DEPENDS ${name}.bpf.c DEPFILE ${object}.d)
  add_custom_target(${name}_object DEPENDS ${object})
  add_dependencies(${target} ${name}_object)
  string(TOUPPER ${name} macro)
  target_compile_definitions(${target} PRIVATE ${macro}_OBJECT="${object}")
endfunction()
