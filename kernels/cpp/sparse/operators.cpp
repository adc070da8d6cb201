// The operators for large graphs. They are private: large.py calls them, with contiguous tensors.
#include <torch/csrc/stable/library.h>

#include "../foundations/torch_glue.h"
#include "certificate.h"
#include "incomplete_cholesky.h"
#include "narrow_screen.h"
#include "sweeps.h"

namespace torchglasso {
namespace {

// An object that outlives a call has its address for a handle. Python keeps its tensors alive.
template <class Object>
Object& at(int64_t handle) {
  return *reinterpret_cast<Object*>(handle);
}

template <class T>
T* writable(const Tensor& tensor) {
  return static_cast<T*>(tensor.data_ptr());
}

int64_t open_screen(Tensor vectors) {
  if (!NarrowScreen::kAvailable) return 0;
  return reinterpret_cast<int64_t>(
      new NarrowScreen(member_of<const float>(vectors, 0), vectors.size(0), vectors.size(1)));
}

void close_screen(int64_t screen) { delete &at<NarrowScreen>(screen); }

// Writes the pairs whose product in floats exceeds the threshold. Returns their number, or −1.
int64_t scan(int64_t handle, int64_t top, int64_t bottom, int64_t left, int64_t right,
             double threshold, Tensor ends, Tensor sizes) {
  const NarrowScreen& screen = at<NarrowScreen>(handle);
  std::vector<NarrowScreen::Pair> pairs;
  if (!screen.find_doubtful(top, bottom, left, right, threshold, sizes.numel(), pairs)) return -1;
  float* const size = writable<float>(sizes);
  const int count = static_cast<int>(pairs.size());
  share_rows(0, count, count > 4096 ? torch_threads() : 1,
             [&](int k, int) { size[k] = std::abs(screen.product(pairs[k])); });
  NarrowScreen::Pair* const out = writable<NarrowScreen::Pair>(ends);
  int64_t kept = 0;
  for (int k = 0; k < count; ++k) {
    if (size[k] > threshold) out[kept] = pairs[k], size[kept++] = size[k];
  }
  return kept;
}

struct Job {
  SparseSweeps sweeps;
  const bool in_floats;
  SparseMatrix<double> theta{};  // As last certified.
};

Compressed compressed(const Tensor& first, const Tensor& index, const Tensor& value) {
  return {array_of<int64_t>(first), array_of<int64_t>(index), array_of<double>(value)};
}

int64_t open_job(Tensor data, bool are_vectors, Tensor variables, Tensor scale, double alpha,
                 Tensor first, Tensor index, Tensor value) {
  const bool in_floats = data.element_size() == sizeof(float);
  auto entries = [&](auto rows) {
    return Entries(rows, are_vectors, array_of<int64_t>(variables), array_of<double>(scale),
                   scale.numel(), alpha);
  };
  return reinterpret_cast<int64_t>(new Job{{in_floats ? entries(member_of<const float>(data, 0))
                                                      : entries(member_of<const double>(data, 0)),
                                            compressed(first, index, value), torch_threads()},
                                           in_floats});
}

void close_job(int64_t job) { delete &at<Job>(job); }

std::tuple<double, double, double, double> step(int64_t job, int64_t first, int64_t last,
                                                double drop, double room) {
  const ColumnReport report = at<Job>(job).sweeps.step(first, last, drop, room);
  return {report.moved, report.dropped, report.entries, report.failures};
}

void advance(int64_t job, double share) { at<Job>(job).sweeps.advance(share); }

std::tuple<double, double> bound(int64_t handle) {
  auto& [sweeps, in_floats, theta] = at<Job>(handle);
  theta = sweeps.precision(in_floats);
  const double eps =
      in_floats ? std::numeric_limits<float>::epsilon() : std::numeric_limits<double>::epsilon();
  const auto [gap, linear] = certify(sweeps.entries, theta, sweeps.W, eps, sweeps.workers());
  return {gap, linear};
}

bool prove(int64_t job) { return is_proved_definite(at<Job>(job).theta); }

template <class Row>
std::tuple<Tensor, Tensor, Tensor> compress(const std::vector<Row>& rows) {
  const int64_t size = static_cast<int64_t>(rows.size());
  Tensor first = allocate({size + 1}, aoti_torch_dtype_int64());
  int64_t* const firsts = writable<int64_t>(first);
  firsts[0] = 0;
  for (int64_t j = 0; j < size; ++j) firsts[j + 1] = firsts[j] + rows[j].size();
  Tensor index = allocate({firsts[size]}, aoti_torch_dtype_int32());
  Tensor value = allocate({firsts[size]}, aoti_torch_dtype_float64());
  int32_t* indices = writable<int32_t>(index);
  double* values = writable<double>(value);
  for (const Row& row : rows) {
    for (const auto& entry : row) *indices++ = entry.index, *values++ = entry.value;
  }
  return {first, index, value};
}

std::tuple<Tensor, Tensor, Tensor> precision(int64_t job, Tensor diagonal) {
  const SparseMatrix<double>& theta = at<Job>(job).theta;
  std::copy(theta.diagonal.begin(), theta.diagonal.end(), writable<double>(diagonal));
  return compress(theta.rows);
}

std::tuple<Tensor, Tensor, Tensor> dual(int64_t job) { return compress(at<Job>(job).sweeps.W); }

double logdet(Tensor first, Tensor index, Tensor value, double drop, double effort) {
  const Compressed rows = compressed(first, index, value);
  SparseMatrix<double> matrix(first.numel() - 1);
  for (int j = 0; j < matrix.size(); ++j) {
    for (int64_t k = rows.first[j]; k < rows.first[j + 1]; ++k) {
      const int i = static_cast<int>(rows.index[k]);
      if (i == j) matrix.diagonal[j] = rows.value[k];
      if (i > j) matrix.rows[j].push_back({i, rows.value[k]});
    }
  }
  return incomplete_logdet(matrix, drop, effort, false);
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso_sparse, m) {
  m.def("open_screen(Tensor vectors) -> int");
  m.def("close_screen(int screen) -> ()");
  m.def(
      "scan(int screen, int top, int bottom, int left, int right, float threshold, Tensor(a!) "
      "ends, Tensor(b!) sizes) -> int");
  m.def(
      "open_job(Tensor data, bool are_vectors, Tensor variables, Tensor scale, float alpha, Tensor "
      "first, Tensor index, Tensor value) -> int");
  m.def("close_job(int job) -> ()");
  m.def(
      "step(int job, int first, int last, float drop, float room) -> (float, float, float, float)");
  m.def("advance(int job, float share) -> ()");
  m.def("bound(int job) -> (float, float)");
  m.def("prove(int job) -> bool");
  m.def("precision(int job, Tensor(a!) diagonal) -> (Tensor, Tensor, Tensor)");
  m.def("dual(int job) -> (Tensor, Tensor, Tensor)");
  m.def("logdet(Tensor first, Tensor index, Tensor value, float drop, float effort) -> float");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso_sparse, CompositeExplicitAutograd, m) {
  m.impl("open_screen", guarded<TORCH_BOX(&open_screen)>);
  m.impl("close_screen", guarded<TORCH_BOX(&close_screen)>);
  m.impl("scan", guarded<TORCH_BOX(&scan)>);
  m.impl("open_job", guarded<TORCH_BOX(&open_job)>);
  m.impl("close_job", guarded<TORCH_BOX(&close_job)>);
  m.impl("step", guarded<TORCH_BOX(&step)>);
  m.impl("advance", guarded<TORCH_BOX(&advance)>);
  m.impl("bound", guarded<TORCH_BOX(&bound)>);
  m.impl("prove", guarded<TORCH_BOX(&prove)>);
  m.impl("precision", guarded<TORCH_BOX(&precision)>);
  m.impl("dual", guarded<TORCH_BOX(&dual)>);
  m.impl("logdet", guarded<TORCH_BOX(&logdet)>);
}

}  // namespace torchglasso
