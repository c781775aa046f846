# Looks for a CUDA toolkit that can build the plug-in. If there is one, it sets CANS_CUDA_USABLE and
# enables the language. A toolkit that cannot costs a warning and the plug-in, and nothing else.

set(CANS_CUDA_USABLE OFF)
find_package(CUDAToolkit QUIET)
if(NOT CUDAToolkit_FOUND)
  return()
endif()

set(cans_no_plugin "Building without the CUDA plug-in:")
if(CUDAToolkit_VERSION VERSION_LESS 12.0)
  message(WARNING "${cans_no_plugin} it needs CUDA 12.0 or later, and this is ${CUDAToolkit_VERSION}.")
  return()
endif()
if(NOT TARGET CUDA::cublasLt OR NOT TARGET CUDA::cudart_static)
  message(WARNING "${cans_no_plugin} the toolkit in ${CUDAToolkit_BIN_DIR} lacks cuBLAS or the runtime.")
  return()
endif()

if(NOT CANS_SANITIZE AND NOT CANS_CUDA_TRIED STREQUAL "${CUDAToolkit_NVCC_EXECUTABLE} ${CUDAToolkit_VERSION}")
  # Code for x.0 runs on every x.y. The newest also gets PTX, which later GPUs compile for themselves.
  execute_process(COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} --list-gpu-code OUTPUT_VARIABLE cans_codes ERROR_QUIET)
  string(REGEX MATCHALL "sm_(75|[89]0|[1-9][0-9]0)\n" cans_codes "${cans_codes}")
  list(TRANSFORM cans_codes REPLACE "[^0-9]" "")
  list(SORT cans_codes COMPARE NATURAL)
  list(POP_BACK cans_codes cans_newest)
  list(TRANSFORM cans_codes APPEND -real)

  # nvcc refuses a host compiler that is newer than itself, and enable_language would end the build.
  file(WRITE ${PROJECT_BINARY_DIR}/cuda_trial.cu
       "#include <cublasLt.h>\n#include \"core/backend/cuda/device.cuh\"\nint main() {}\n")
  set(cans_host "")
  if(CMAKE_CUDA_HOST_COMPILER OR DEFINED ENV{CUDAHOSTCXX})
    set(cans_host ${CMAKE_CUDA_HOST_COMPILER} $ENV{CUDAHOSTCXX})
    list(GET cans_host 0 cans_host)
    set(cans_host -ccbin=${cans_host})
  endif()
  execute_process(
    COMMAND ${CUDAToolkit_NVCC_EXECUTABLE} ${cans_host} -std=c++17 -arch=sm_${cans_newest}
            -I${PROJECT_SOURCE_DIR} -I${PROJECT_SOURCE_DIR}/include cuda_trial.cu -o cuda_trial
    WORKING_DIRECTORY ${PROJECT_BINARY_DIR}
    RESULT_VARIABLE cans_failed OUTPUT_VARIABLE cans_output ERROR_VARIABLE cans_output)
  if(cans_failed)
    message(WARNING "${cans_no_plugin} ${CUDAToolkit_NVCC_EXECUTABLE} cannot compile it. If it refuses "
                    "the host compiler, set CUDAHOSTCXX to an older one. It said:\n${cans_output}")
    return()
  endif()
  set(CANS_CUDA_CODES ${cans_codes} ${cans_newest} CACHE INTERNAL "")
  set(CANS_CUDA_TRIED "${CUDAToolkit_NVCC_EXECUTABLE} ${CUDAToolkit_VERSION}" CACHE INTERNAL "")
endif()

set(CANS_CUDA_USABLE ON)
if(NOT CANS_SANITIZE)  # Which builds the simulator alone.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES ${CANS_CUDA_CODES})
  endif()
  set(CMAKE_CUDA_COMPILER ${CUDAToolkit_NVCC_EXECUTABLE} CACHE FILEPATH "")
  set(CMAKE_CUDA_STANDARD 17)
  enable_language(CUDA)
endif()
