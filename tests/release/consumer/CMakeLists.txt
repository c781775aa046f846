# A user's project. With CANS_GIT set it fetches the sources; otherwise it finds an installation.
cmake_minimum_required(VERSION 3.25)
project(consumer CXX)

if(CANS_GIT)
  include(FetchContent)
  FetchContent_Declare(cans GIT_REPOSITORY ${CANS_GIT} GIT_TAG main)
  FetchContent_MakeAvailable(cans)
else()
  find_package(cans 1.0 REQUIRED)
endif()

add_executable(consumer ${EXAMPLE})
target_link_libraries(consumer PRIVATE cans::client cans::core)

find_package(Eigen3 REQUIRED)
add_executable(with_eigen with_eigen.cc)
target_link_libraries(with_eigen PRIVATE cans::core Eigen3::Eigen)
