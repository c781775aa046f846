# gRPC must find the same Protobuf targets. A recent Protobuf defines them itself, and Debian 12's
# leaves that to CMake's module.
find_package(Protobuf CONFIG QUIET)
if(NOT Protobuf_FOUND)
  find_package(Protobuf MODULE REQUIRED)
endif()
