# The host side, which the plug-in and the simulator in the tests share.
add_library(cans_cuda_host OBJECT
  arena.cc blas.cc cublas_bugs.cc cuda_backend.cc cuda_workspace.cc pinned.cc product_check.cc
  runtime.cc stream_context.cc)
target_include_directories(cans_cuda_host SYSTEM PUBLIC ${CUDAToolkit_INCLUDE_DIRS})
target_link_libraries(cans_cuda_host PUBLIC cans_base)

if(CMAKE_CUDA_COMPILER_LOADED)
  add_library(cans_cuda MODULE finish.cu kernels.cu plain_product.cu $<TARGET_OBJECTS:cans_cuda_host>)
  target_include_directories(cans_cuda PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(cans_cuda PRIVATE absl::statusor CUDA::cublasLt CUDA::cudart_static)
  # By default a kernel that calls a host function gets only a warning, and is compiled to nothing.
  target_compile_options(cans_cuda PRIVATE
    "$<$<COMPILE_LANGUAGE:CUDA>:--diag-error=20011,20013,20014,20015>")
  target_link_options(cans_cuda PRIVATE -Wl,--no-undefined)
  set_target_properties(cans_cuda PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/cans)
endif()
