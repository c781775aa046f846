# Finds what the engine needs. All that is missing goes into one message, with what to do about it.

set(cans_missing "")
macro(cans_lacks)
  string(APPEND cans_missing "\n- " ${ARGN})
endmacro()
macro(cans_stop_if_lacking)
  if(cans_missing)
    message(FATAL_ERROR "The CANS engine cannot be built without:${cans_missing}\n"
      "The package in client/python has no engine, and needs none of this.")
  endif()
endmacro()

if(CANS_BUILD_EXTENSION)
  if(NOT SKBUILD)
    set(Python_EXECUTABLE ${CANS_PYTHON})
  endif()
  find_package(Python 3.10 QUIET COMPONENTS Interpreter Development.Module
               OPTIONAL_COMPONENTS Development.SABIModule)
  if(NOT Python_FOUND)
    cans_lacks("Python's headers. Install python3-dev or python3-devel, or use a Python from conda, uv or pyenv.")
  endif()
endif()

include(CheckLanguage)
check_language(CXX)
set(cans_compiler "GCC 12 or Clang 14, or later")
set(cans_get_one "Install g++, load a compiler's module, or run `conda install cxx-compiler`, and set CXX to it.")
if(NOT CMAKE_CXX_COMPILER)
  unset(CMAKE_CXX_COMPILER CACHE)  # So that the next try looks again.
  cans_lacks("A C++ compiler: ${cans_compiler}. ${cans_get_one}")
  cans_stop_if_lacking()
endif()
enable_language(CXX)
if(NOT (CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12) AND
   NOT (CMAKE_CXX_COMPILER_ID MATCHES "Clang|IntelLLVM" AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 14))
  cans_lacks("${cans_compiler}: ${CMAKE_CXX_COMPILER} is ${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}. "
             "${cans_get_one}")
endif()

# pip has installed Eigen as the package cmeel-eigen. Version 5 refuses a request for 3.4, so none is made.
if(SKBUILD)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c "import sys; print(*(f'{p}/cmeel.prefix' for p in sys.path), sep=';')"
    OUTPUT_VARIABLE cans_pip_prefixes OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()
find_package(Eigen3 CONFIG QUIET HINTS ${cans_pip_prefixes})
if(NOT Eigen3_FOUND OR Eigen3_VERSION VERSION_LESS 3.4)
  cans_lacks("Eigen 3.4 or later. Install libeigen3-dev, or run `pip install cmeel-eigen` before a pip build.")
endif()

include(${CMAKE_CURRENT_LIST_DIR}/Abseil.cmake)
cans_stop_if_lacking()
