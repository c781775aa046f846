# `cmake --install`, find_package(cans), and the .deb packages.

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/cans)
foreach(library base client core proto)
  set_target_properties(cans_${library} PROPERTIES EXPORT_NAME ${library})
endforeach()
install(TARGETS cans_base cans_core EXPORT cans-core COMPONENT dev)
install(TARGETS cans_client cans_proto EXPORT cans-client COMPONENT dev)
install(EXPORT cans-core NAMESPACE cans:: DESTINATION ${package_dir} COMPONENT dev)
install(EXPORT cans-client NAMESPACE cans:: DESTINATION ${package_dir} COMPONENT dev)
install(DIRECTORY include/cans TYPE INCLUDE COMPONENT dev)
install(DIRECTORY proto/cans TYPE INCLUDE COMPONENT dev)

include(CMakePackageConfigHelpers)
# What was written for an earlier version still compiles.
write_basic_package_version_file(cans-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES cmake/cans-config.cmake cmake/cans-protobuf.cmake ${PROJECT_BINARY_DIR}/cans-config-version.cmake
        DESTINATION ${package_dir} COMPONENT dev)

if(CANS_BUILD_PROGRAMS)
  install(TARGETS cansd cans COMPONENT programs)
  install(FILES deploy/systemd/cansd.service DESTINATION lib/systemd/system COMPONENT programs)
  install(FILES README.md CHANGELOG.md TYPE DOC COMPONENT programs)
  install(DIRECTORY docs TYPE DOC COMPONENT programs)
endif()
if(TARGET cans_cuda)
  # cansd looks in ../lib/cans, from its own folder. A cuBLAS that lies beside the plug-in wins.
  set_target_properties(cans_cuda PROPERTIES INSTALL_RPATH "$ORIGIN;${CUDAToolkit_LIBRARY_DIR}")
  install(TARGETS cans_cuda DESTINATION lib/cans COMPONENT cuda)
endif()

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The CANS maintainers")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION science)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_NAME cans)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_DEV_PACKAGE_DEPENDS
    "libabsl-dev, libgrpc++-dev, libprotobuf-dev, libssl-dev, pkg-config, protobuf-compiler-grpc")
# Only recommended, because cuBLAS is often installed without dpkg.
set(CPACK_DEBIAN_CUDA_PACKAGE_DEPENDS "cans (= ${PROJECT_VERSION})")
set(CPACK_DEBIAN_CUDA_PACKAGE_RECOMMENDS libcublas-${CUDAToolkit_VERSION_MAJOR}-${CUDAToolkit_VERSION_MINOR})
include(CPack)
