// The shipped kernel bodies, compiled for the host.
#include "core/backend/cuda/kernels.cu"
#include "core/backend/cuda/finish.cu"
#include "core/backend/cuda/plain_product.cu"
