set(generated ${PROJECT_BINARY_DIR}/generated)
set(stem ${generated}/cans/v1/orthogonalizer)
file(MAKE_DIRECTORY ${generated})
add_custom_command(
  OUTPUT ${stem}.pb.cc ${stem}.pb.h ${stem}.grpc.pb.cc ${stem}.grpc.pb.h
  COMMAND protobuf::protoc -I ${CMAKE_CURRENT_SOURCE_DIR} --cpp_out ${generated} --grpc_out ${generated}
          --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> cans/v1/orthogonalizer.proto
  DEPENDS cans/v1/orthogonalizer.proto)

add_library(cans_proto STATIC ${stem}.pb.cc ${stem}.grpc.pb.cc blocks.cc convert.cc frame.cc)
set_source_files_properties(blocks.cc PROPERTIES COMPILE_OPTIONS -O3)
target_include_directories(cans_proto SYSTEM PUBLIC $<BUILD_INTERFACE:${generated}>)
target_link_libraries(cans_proto PUBLIC cans_base gRPC::grpc++ OpenSSL::Crypto protobuf::libprotobuf)
