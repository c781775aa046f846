# Built by clang, with CANS_SANITIZE=fuzzer-no-link,address,undefined.
add_executable(assembler_fuzz assembler_fuzz.cc ${PROJECT_SOURCE_DIR}/server/assembler.cc)
target_link_libraries(assembler_fuzz PRIVATE cans_proto)

add_executable(npy_fuzz files_fuzz.cc)
target_compile_definitions(npy_fuzz PRIVATE CANS_FUZZ_PARSE=ParseNpy)
add_executable(safetensors_fuzz files_fuzz.cc)
target_compile_definitions(safetensors_fuzz PRIVATE CANS_FUZZ_PARSE=ParseSafetensors)

add_executable(settings_fuzz settings_fuzz.cc)
target_link_libraries(settings_fuzz PRIVATE cans_settings)

foreach(target assembler_fuzz npy_fuzz safetensors_fuzz settings_fuzz)
  target_link_libraries(${target} PRIVATE cans_files)
  target_link_options(${target} PRIVATE -fsanitize=fuzzer)
endforeach()
