// The torch operators. They are private: native.py calls them, with contiguous CPU tensors.
#include <torch/csrc/stable/library.h>

#include "../problem/survey.h"
#include "../problem/tile.h"
#include "backward.h"
#include "forward.h"

namespace torchglasso {

namespace {

bool is_double(const Tensor& tensor) { return tensor.element_size() == sizeof(double); }

template <class U>
void survey_batch(const Tensor& S, const Tensor& penalty, double* asymmetry, int64_t* labels) {
  const int64_t count = S.size(0), size = S.size(1);
  const int threads = torch_threads();
  const bool across = count >= threads;
  share_out(count, across ? threads : 1, [&](int64_t b, int) {
    const Survey<U> survey(member_of<const U>(S, b), penalty_of<U>(penalty, b),
                           static_cast<int>(size));
    asymmetry[b] = survey.run(across ? 1 : threads, labels + b * size);
    for (int64_t i = 0; i < size; ++i) labels[b * size + i] += b * size;
  });
}

void survey(Tensor S, Tensor penalty, Tensor asymmetry, Tensor labels) {
  (is_double(S) ? survey_batch<double>
                : survey_batch<float>)(S, penalty, static_cast<double*>(asymmetry.data_ptr()),
                                       static_cast<int64_t*>(labels.data_ptr()));
}

int64_t joining_edges(Tensor values, double threshold, Tensor row_labels, Tensor column_labels,
                      Tensor places) {
  const int height = static_cast<int>(values.size(0)), width = static_cast<int>(values.size(1));
  return find_joining_edges({array_of<float>(values), width}, height, width,
                            static_cast<float>(threshold), array_of<int32_t>(row_labels),
                            array_of<int32_t>(column_labels),
                            static_cast<int32_t*>(places.data_ptr()));
}

// A batch outlives a call if it is not done in time, so that Python can look in and be interrupted,
// or if it has kept its dual points back. Its handle is its address.
Pausable* batch_at(int64_t handle) { return reinterpret_cast<Pausable*>(handle); }

int64_t handle_of(std::unique_ptr<Pausable> batch) {
  return reinterpret_cast<int64_t>(batch.release());
}

bool resume(int64_t batch, double seconds) {
  return batch_at(batch)->advance(deadline_in(seconds));
}

void write_duals(int64_t batch, Tensor matrices) { batch_at(batch)->write_duals(matrices); }

void close_batch(int64_t batch) { delete batch_at(batch); }

template <template <class> class Kind, class... Arguments>
std::unique_ptr<Pausable> make_batch(const Tensor& S, const Arguments&... arguments) {
  if (is_double(S)) return std::make_unique<Kind<double>>(S, arguments...);
  return std::make_unique<Kind<float>>(S, arguments...);
}

std::tuple<Tensor, Tensor, int64_t, bool> solve(
    Tensor S, Tensor penalty, Tensor table, std::optional<Tensor> start,
    std::optional<Tensor> start_dual, std::optional<Tensor> screening, bool trusted,
    bool penalize_diagonal, double asymmetry, bool screen, int64_t algorithm, double tol,
    int64_t max_sweeps, int64_t patience, int64_t floats_from, int64_t floats_to, int64_t stride,
    bool needs_logdet, double seconds) {
  const int64_t count = S.size(0), size = S.size(1);
  const bool keeps_duals = screening && !stride;
  const Tensor precision = allocate({count, size, size}, dtype_of(S));
  const Tensor dual = allocate({keeps_duals ? 0 : count, size, size}, dtype_of(S));
  Settings sweeps{static_cast<Algorithm>(algorithm), tol, 0, static_cast<int>(patience)};
  sweeps.needs_logdet = needs_logdet;
  auto batch = make_batch<Forward>(
      S, penalty, ReadOptions{penalize_diagonal, asymmetry, screen, false},
      ForwardTensors{start, start_dual, screening, precision, dual, table},
      ForwardSettings{sweeps, trusted, max_sweeps, floats_from, floats_to, stride});
  const bool done = batch->advance(deadline_in(seconds));
  return {precision, dual, done && !keeps_duals ? 0 : handle_of(std::move(batch)), done};
}

std::tuple<Tensor, Tensor, Tensor, int64_t> adjoint(
    Tensor S, Tensor penalty, Tensor precision, Tensor dual, Tensor gap, Tensor upstream,
    bool penalize_diagonal, int64_t floats_from, double float_rtol, double double_rtol,
    double max_gap, int64_t max_sweeps, int64_t patience, bool settles, double seconds) {
  const std::vector<int64_t> square = shape_of(precision);
  const BackwardTensors tensors{precision,
                                dual,
                                gap,
                                upstream,
                                allocate(square, dtype_of(S)),
                                allocate(square, aoti_torch_dtype_int8()),
                                allocate({gap.numel()}, aoti_torch_dtype_bool())};
  const BackwardSettings settings{floats_from, float_rtol, double_rtol,
                                  max_gap,     max_sweeps, static_cast<int>(patience),
                                  settles};
  auto batch = make_batch<Backward>(S, penalty, penalize_diagonal, tensors, settings);
  const bool done = batch->advance(deadline_in(seconds));
  return {tensors.solution, tensors.sign, tensors.solved, done ? 0 : handle_of(std::move(batch))};
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso, m) {
  m.def("survey(Tensor S, Tensor penalty, Tensor(a!) asymmetry, Tensor(b!) labels) -> ()");
  m.def(
      "joining_edges(Tensor values, float threshold, Tensor row_labels, Tensor column_labels, "
      "Tensor(a!) places) -> int");
  m.def(
      "solve(Tensor S, Tensor penalty, Tensor(a!) table, Tensor? start, Tensor? start_dual, "
      "Tensor? screening, bool trusted, bool penalize_diagonal, float asymmetry, bool screen, "
      "int algorithm, float tol, int max_sweeps, int patience, int floats_from, int floats_to, int "
      "stride, bool needs_logdet, float seconds) -> (Tensor, Tensor, int, bool)");
  m.def(
      "adjoint(Tensor S, Tensor penalty, Tensor precision, Tensor dual, Tensor gap, "
      "Tensor upstream, bool penalize_diagonal, int floats_from, float float_rtol, "
      "float double_rtol, float max_gap, int max_sweeps, int patience, bool settles, float "
      "seconds) "
      "-> (Tensor, Tensor, Tensor, int)");
  m.def("write_duals(int batch, Tensor(a!) matrices) -> ()");
  m.def("resume(int batch, float seconds) -> bool");
  m.def("close_batch(int batch) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso, CompositeExplicitAutograd, m) {
  m.impl("survey", guarded<TORCH_BOX(&survey)>);
  m.impl("joining_edges", guarded<TORCH_BOX(&joining_edges)>);
  m.impl("solve", guarded<TORCH_BOX(&solve)>);
  m.impl("adjoint", guarded<TORCH_BOX(&adjoint)>);
  m.impl("write_duals", guarded<TORCH_BOX(&write_duals)>);
  m.impl("resume", guarded<TORCH_BOX(&resume)>);
  m.impl("close_batch", guarded<TORCH_BOX(&close_batch)>);
}

}  // namespace torchglasso
