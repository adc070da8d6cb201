// The joint models' operators. They are private: joint.py calls them.
#include <torch/csrc/stable/library.h>

#include "../foundations/torch_glue.h"
#include "column.h"

namespace torchglasso {
namespace {

// Family b of a contiguous (b, K, rows, columns) tensor.
template <class T>
Stack<T> stack_of(const Tensor& tensor, int64_t b) {
  const int64_t count = tensor.size(1);
  return {member_of<T>(tensor, b * count), count > 1 ? tensor.size(2) * tensor.size(3) : 0};
}

template <class T>
void split_all(Link link, const Tensor& offset, const Tensor& inverse, const Tensor& root,
               const Tensor& alpha, const Tensor& coupling, const Tensor& theta,
               const Tensor& dual) {
  constexpr int kBand = 16;  // Rows that go together, so that their mirror images share lines.
  const int count = static_cast<int>(offset.size(1)), size = static_cast<int>(offset.size(2));
  const int64_t bands = (size + kBand - 1) / kBand;
  const int workers = offset.numel() < 4096 ? 1 : torch_threads();
  share_out(offset.size(0) * bands, workers, [&](int64_t item, int) {
    const int64_t b = item / bands;
    const int first = static_cast<int>(item % bands) * kBand, last = std::min(first + kBand, size);
    const auto U = stack_of<const T>(offset, b), X = stack_of<const T>(inverse, b);
    const auto radii = stack_of<const T>(alpha, b), c = stack_of<const T>(coupling, b);
    const auto thetas = stack_of<T>(theta, b), duals = stack_of<T>(dual, b);
    const Rows<const T> r = member_of<const T>(root, b);
    Splitter<double> step(link, count);
    for (int i = first; i < last; ++i) {
      for (int j = i; j < size; ++j) {
        for (int k = 0; k < count; ++k) {
          step.d[k] = static_cast<double>(r[k][i]) * r[k][j];
          step.v[k] = U.row(k, i)[j] + step.d[k] * X.row(k, i)[j];
          step.alpha[k] = radii.row(k, i)[j];
        }
        step.split(c.row(0, i)[j]);
        for (int k = 0; k < count; ++k) {
          thetas.row(k, i)[j] = step.theta[k], duals.row(k, i)[j] = step.u[k];
        }
      }
    }
    for (const Stack<T>& out : {thetas, duals}) {
      for (int k = 0; k < count; ++k) {
        for (int j = first + 1; j < size; ++j) {
          for (int i = first; i < std::min(last, j); ++i) out.row(k, j)[i] = out.row(k, i)[j];
        }
      }
    }
  });
}

void split(int64_t link, Tensor offset, Tensor inverse, Tensor root, Tensor alpha, Tensor coupling,
           Tensor theta, Tensor dual) {
  const auto run = offset.element_size() == 4 ? split_all<float> : split_all<double>;
  run(static_cast<Link>(link), offset, inverse, root, alpha, coupling, theta, dual);
}

// Sweeps a family's columns from `next` on. Several workers solve as many columns at once, which
// lie far apart, from the same W.
template <class T>
void sweep_family(const Family<T>& family, int workers, T omega, Clock::time_point deadline,
                  int64_t& next, double& change) {
  std::vector<Column<T>> columns;
  for (int worker = 0; worker < workers; ++worker) columns.emplace_back(family);
  std::vector<double> changes(workers);
  const int stride = (family.size + workers - 1) / workers;
  do {
    const int count = static_cast<int>((family.size - next + stride - 1) / stride);
    on_workers(count, [&](int w) { changes[w] = columns[w].solve(next + w * stride, omega); });
    change = std::accumulate(changes.begin(), changes.begin() + count, change);
    if (!std::isfinite(change)) break;
    for_each_row(family.count, count, [&](int k) {
      for (int w = 0; w < count; ++w) columns[w].store_column(k);
    });
  } while (++next < stride && Clock::now() < deadline);
  if (next == stride || !std::isfinite(change)) next = family.size;
}

template <class T>
void sweep_all(Link link, const Tensor& S, const Tensor& alpha, const Tensor& coupling,
               const Tensor& weights, const Tensor& W, const Tensor& theta, const Tensor& omega,
               const Tensor& next, const Tensor& change, bool bold, double seconds) {
  constexpr int kColumnsPerWorker = 48;
  const int count = static_cast<int>(S.size(1)), size = static_cast<int>(S.size(2));
  const int threads = torch_threads();
  const int within = bold ? std::clamp(size / kColumnsPerWorker, 1, threads) : 1;
  const bool across = S.size(0) >= within;
  const auto deadline = deadline_in(seconds);
  share_out(S.size(0), across ? threads : 1, [&](int64_t b, int) {
    int64_t& j = static_cast<int64_t*>(next.data_ptr())[b];
    if (j == size) return;
    sweep_family<T>({link, count, size, array_of<double>(weights) + b * count,
                     stack_of<const T>(S, b), stack_of<const T>(alpha, b),
                     stack_of<const T>(coupling, b), stack_of<T>(W, b), stack_of<T>(theta, b)},
                    across ? 1 : within, array_of<double>(omega)[b], deadline, j,
                    static_cast<double*>(change.data_ptr())[b]);
  });
}

// Updates each family's columns from `next` on, until time is up, and adds up their `change`.
void sweep(int64_t link, Tensor S, Tensor alpha, Tensor coupling, Tensor weights, Tensor W,
           Tensor theta, Tensor omega, Tensor next, Tensor change, bool bold, double seconds) {
  const auto run = S.element_size() == 4 ? sweep_all<float> : sweep_all<double>;
  run(static_cast<Link>(link), S, alpha, coupling, weights, W, theta, omega, next, change, bold,
      seconds);
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso_joint, m) {
  m.def(
      "split(int link, Tensor offset, Tensor inverse, Tensor root, Tensor alpha, Tensor coupling, "
      "Tensor(a!) theta, Tensor(b!) dual) -> ()");
  m.def(
      "sweep(int link, Tensor S, Tensor alpha, Tensor coupling, Tensor weights, Tensor(a!) W, "
      "Tensor(b!) theta, Tensor omega, Tensor(c!) next, Tensor(d!) change, bool bold, "
      "float seconds) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso_joint, CompositeExplicitAutograd, m) {
  m.impl("split", guarded<TORCH_BOX(&split)>);
  m.impl("sweep", guarded<TORCH_BOX(&sweep)>);
}

}  // namespace torchglasso
