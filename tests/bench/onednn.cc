// Five quintic steps in plain oneDNN products, with the additions fused as post-ops.

#include <cstring>
#include <dnnl.hpp>
#include <map>

namespace {

using dnnl::memory;

class Iteration {
 public:
  Iteration(int64_t rows, int64_t cols, memory::data_type type)
      : x_({{rows, cols}, type, memory::format_tag::ab}, engine_),
        next_(x_.get_desc(), engine_),
        gram_({{rows, rows}, type, memory::format_tag::ab}, engine_),
        update_(gram_.get_desc(), engine_),
        transposed_({cols, rows}, type, memory::format_tag::ba),
        form_gram_(Product(x_.get_desc(), transposed_, gram_.get_desc(), 1, 0)),
        form_update_(
            Product(gram_.get_desc(), gram_.get_desc(), gram_.get_desc(), 2.0315F, -4.7750F)),
        apply_(Product(gram_.get_desc(), x_.get_desc(), x_.get_desc(), 1, 3.4445F)) {}

  void Run(const void* input, void* output) {
    std::memcpy(x_.get_data_handle(), input, x_.get_desc().get_size());
    for (int step = 0; step < 5; ++step) {
      Execute(form_gram_, x_, memory(transposed_, engine_, x_.get_data_handle()), gram_);
      Copy(gram_, update_);
      Execute(form_update_, gram_, gram_, update_);
      Copy(x_, next_);
      Execute(apply_, update_, x_, next_);
      std::swap(x_, next_);
    }
    if (output != nullptr) std::memcpy(output, x_.get_data_handle(), x_.get_desc().get_size());
  }

 private:
  dnnl::matmul Product(const memory::desc& a, const memory::desc& b, const memory::desc& c,
                       float alpha, float beta) {
    dnnl::primitive_attr attributes;
    dnnl::post_ops fused;
#if DNNL_VERSION_MAJOR < 3
    if (alpha != 1) attributes.set_output_scales(0, {alpha});
    if (beta != 0) fused.append_sum(beta);
    attributes.set_post_ops(fused);
    return {dnnl::matmul::primitive_desc(dnnl::matmul::desc(a, b, c), attributes, engine_)};
#else
    if (alpha != 1) fused.append_eltwise(dnnl::algorithm::eltwise_linear, alpha, 0);
    if (beta != 0) fused.append_sum(beta);
    attributes.set_post_ops(fused);
    return {dnnl::matmul::primitive_desc(engine_, a, b, c, attributes)};
#endif
  }

  static void Copy(const memory& from, const memory& to) {
    std::memcpy(to.get_data_handle(), from.get_data_handle(), from.get_desc().get_size());
  }

  void Execute(const dnnl::matmul& product, const memory& a, const memory& b, const memory& c) {
    product.execute(stream_, {{DNNL_ARG_SRC, a}, {DNNL_ARG_WEIGHTS, b}, {DNNL_ARG_DST, c}});
    stream_.wait();
  }

  dnnl::engine engine_{dnnl::engine::kind::cpu, 0};
  dnnl::stream stream_{engine_};
  memory x_, next_, gram_, update_;
  memory::desc transposed_;
  dnnl::matmul form_gram_, form_update_, apply_;
};

}  // namespace

// `input` is wide and already normalized. `output` may be null.
extern "C" void RunOneDnn(int rows, int cols, bool bf16, const void* input, void* output) {
  static auto& prepared = *new std::map<std::tuple<int, int, bool>, Iteration>;
  const auto type = bf16 ? memory::data_type::bf16 : memory::data_type::f32;
  prepared.try_emplace({rows, cols, bf16}, rows, cols, type).first->second.Run(input, output);
}
