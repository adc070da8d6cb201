// The regression methods' operator. It is private: regression.py calls it.
#include <torch/csrc/stable/library.h>

#include "../foundations/torch_glue.h"
#include "methods.h"

namespace torchglasso {
namespace {

// Advances each problem whose budget is not negative, and writes its residual and its sweeps.
void regress(int64_t method, Tensor design, bool from_data, std::optional<Tensor> factor,
             Tensor coefficients, Tensor variances, Tensor alpha, double tol, Tensor budget,
             Tensor reports, int64_t ask_python) {
  Interrupt interrupt(reinterpret_cast<int (*)()>(ask_python));
  const int64_t count = design.size(0), size = design.size(1);
  const int threads = torch_threads();
  const bool across = count >= threads;
  double* const out = static_cast<double*>(reports.data_ptr());
  share_out(count, across ? threads : 1, [&](int64_t b, int) {
    if (array_of<int64_t>(budget)[b] < 0 || interrupt.is_requested()) return;
    const Member member{static_cast<int>(size),
                        member_of<const double>(design, b),
                        from_data,
                        factor ? member_of<const double>(*factor, b) : Rows<const double>{},
                        member_of<double>(coefficients, b),
                        static_cast<double*>(variances.data_ptr()) + b * size,
                        array_of<double>(alpha)[b],
                        tol,
                        array_of<int64_t>(budget)[b],
                        across ? 1 : threads,
                        interrupt};
    const Outcome outcome = advance(static_cast<Regression>(method), member);
    out[b] = outcome.residual, out[count + b] = static_cast<double>(outcome.sweeps);
  });
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso_graphs, m) {
  m.def(
      "regress(int method, Tensor design, bool from_data, Tensor? factor, "
      "Tensor(a!) coefficients, Tensor(b!) variances, Tensor alpha, float tol, Tensor budget, "
      "Tensor(c!) reports, int ask_python) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso_graphs, CompositeExplicitAutograd, m) {
  m.impl("regress", guarded<TORCH_BOX(&regress)>);
}

}  // namespace torchglasso
