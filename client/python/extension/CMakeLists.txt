# cans_client._engine._native. grpcio and PyTorch bring their own Abseil and Protobuf, and two copies
# of either in one process can crash. So it has no Protobuf or gRPC, and exports its entry point alone.
# A system's Abseil has a namespace of its own, and is not loaded into the global scope.

execute_process(COMMAND ${Python_EXECUTABLE} -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

set(CMAKE_UNITY_BUILD OFF)  # nanobind's own sources do not allow it.
nanobind_add_module(_native STABLE_ABI NB_SUPPRESS_WARNINGS engine.cc host.cc module.cc updater.cc values.cc)
set_target_properties(_native PROPERTIES UNITY_BUILD ON)
get_target_property(nanobind_library _native LINK_LIBRARIES)  # Its name depends on the ABI.
set_target_properties(${nanobind_library} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
target_link_libraries(_native PRIVATE cans_core)
target_link_options(_native PRIVATE -Wl,--as-needed -Wl,--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

if(SKBUILD)
  # An Abseil from conda or from a module is not where the loader looks.
  set_target_properties(_native PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
  install(TARGETS _native DESTINATION cans_client/_engine)
else()
  set_target_properties(_native PROPERTIES
    LIBRARY_OUTPUT_DIRECTORY ${PROJECT_SOURCE_DIR}/client/python/src/cans_client/_engine)
endif()
