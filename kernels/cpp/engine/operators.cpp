// The torch operators. They are private: native.py calls them, with contiguous CPU tensors.
#include <torch/csrc/stable/library.h>

#include "../problem/survey.h"
#include "../problem/tile.h"
#include "backward.h"
#include "forward.h"
#include "job.h"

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

void paste(Tensor blocks, Tensor layout, Tensor scale, Tensor matrices) {
  const auto to_double =
      is_double(blocks) ? paste_covariances<double, double> : paste_covariances<double, float>;
  const auto to_float =
      is_double(blocks) ? paste_covariances<float, double> : paste_covariances<float, float>;
  (is_double(matrices) ? to_double : to_float)({layout, scale}, blocks, matrices);
}

// A job outlives a call, so that Python can look in, and be interrupted, while it runs. Its handle
// is its address.
Job* job_at(int64_t handle) { return reinterpret_cast<Job*>(handle); }

template <class U>
Job* make_job(Inputs inputs, Settings settings) {
  if (is_double(inputs.dual)) return new TypedJob<U, double>(std::move(inputs), settings);
  return new TypedJob<U, float>(std::move(inputs), settings);
}

int64_t open_job(Tensor S, Tensor penalty, Tensor layout, Tensor scale, Tensor dual,
                 std::optional<Tensor> precision, std::optional<Tensor> covariance, bool is_cut,
                 int64_t algorithm, double tol, int64_t patience) {
  const double eps = is_double(S) && is_double(dual) ? std::numeric_limits<double>::epsilon()
                                                     : std::numeric_limits<float>::epsilon();
  const Settings settings{static_cast<Algorithm>(algorithm), tol, eps, static_cast<int>(patience)};
  const auto make = is_double(S) ? make_job<double> : make_job<float>;
  return reinterpret_cast<int64_t>(
      make({S, penalty, layout, scale, dual, precision, covariance, is_cut}, settings));
}

void advance(int64_t job, Tensor max_sweeps, double seconds, Tensor reports) {
  job_at(job)->advance(array_of<int64_t>(max_sweeps), seconds,
                       static_cast<double*>(reports.data_ptr()));
}

void write_blocks(int64_t job, Tensor chosen, Tensor blocks) {
  job_at(job)->write_blocks(array_of<bool>(chosen), blocks);
}

void write_solutions(int64_t job, Tensor chosen, Tensor matrices) {
  job_at(job)->write_solutions(array_of<bool>(chosen), matrices);
}

void close_job(int64_t job) { delete job_at(job); }

// A batch that is not done in time is kept for `resume`. Returns its handle, or else 0.
int64_t launch(std::unique_ptr<Pausable> batch, double seconds) {
  return batch->advance(deadline_in(seconds)) ? 0 : reinterpret_cast<int64_t>(batch.release());
}

bool resume(int64_t batch, double seconds) {
  return reinterpret_cast<Pausable*>(batch)->advance(deadline_in(seconds));
}

void close_batch(int64_t batch) { delete reinterpret_cast<Pausable*>(batch); }

template <template <class> class Kind, class... Arguments>
std::unique_ptr<Pausable> make_batch(const Tensor& S, const Arguments&... arguments) {
  if (is_double(S)) return std::make_unique<Kind<double>>(S, arguments...);
  return std::make_unique<Kind<float>>(S, arguments...);
}

int32_t dtype_of(const Tensor& S) {
  return is_double(S) ? aoti_torch_dtype_float64() : aoti_torch_dtype_float32();
}

std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int64_t, bool> solve(
    Tensor S, Tensor penalty, std::optional<Tensor> precision, std::optional<Tensor> covariance,
    bool trusted, std::vector<int64_t> shape, bool penalize_diagonal, double asymmetry, bool screen,
    double tol, int64_t max_sweeps, int64_t patience, int64_t narrow_from, int64_t narrow_to,
    double seconds) {
  std::vector<int64_t> square = shape;
  square.insert(square.end(), 2, S.size(-1));
  const ForwardOutputs out{allocate(square, dtype_of(S)),
                           allocate(square, dtype_of(S)),
                           allocate(shape, dtype_of(S)),
                           allocate(shape, aoti_torch_dtype_bool()),
                           allocate(shape, aoti_torch_dtype_int64()),
                           allocate(shape, aoti_torch_dtype_float64())};
  const int64_t paused = launch(
      make_batch<Forward>(S, penalty, ReadOptions{penalize_diagonal, asymmetry, screen, false},
                          ForwardStart{precision, covariance, trusted}, out,
                          Settings{Algorithm::kGlasso, tol, 0, static_cast<int>(patience)},
                          max_sweeps, narrow_from, narrow_to),
      seconds);
  const bool* converged = array_of<bool>(out.converged);
  const bool complete =
      !paused && std::all_of(converged, converged + S.size(0), [](bool flag) { return flag; });
  return {out.precision, out.dual,   out.gap, out.converged,
          out.n_iter,    out.linear, paused,  complete};
}

std::tuple<Tensor, Tensor, Tensor, int64_t> adjoint(Tensor S, Tensor penalty, Tensor precision,
                                                    Tensor dual, Tensor gap, Tensor upstream,
                                                    bool penalize_diagonal, int64_t narrow_from,
                                                    double narrow_rtol, double wide_rtol,
                                                    double max_gap, int64_t max_sweeps,
                                                    int64_t patience, double seconds) {
  const std::vector<int64_t> square{S.size(0), S.size(1), S.size(2)};
  const BackwardTensors tensors{precision,
                                dual,
                                gap,
                                upstream,
                                allocate(square, dtype_of(S)),
                                allocate(square, aoti_torch_dtype_int8()),
                                allocate({S.size(0)}, aoti_torch_dtype_bool())};
  const BackwardSettings settings{narrow_from, narrow_rtol, wide_rtol,
                                  max_gap,     max_sweeps,  static_cast<int>(patience)};
  const int64_t paused =
      launch(make_batch<Backward>(S, penalty, penalize_diagonal, tensors, settings), seconds);
  return {tensors.solution, tensors.sign, tensors.solved, paused};
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso, m) {
  m.def("survey(Tensor S, Tensor penalty, Tensor(a!) asymmetry, Tensor(b!) labels) -> ()");
  m.def(
      "joining_edges(Tensor values, float threshold, Tensor row_labels, Tensor column_labels, "
      "Tensor(a!) places) -> int");
  m.def(
      "open_job(Tensor S, Tensor penalty, Tensor layout, Tensor scale, Tensor(a!) dual, "
      "Tensor? precision, Tensor? covariance, bool is_cut, int algorithm, float tol, "
      "int patience) -> int");
  m.def("paste(Tensor blocks, Tensor layout, Tensor scale, Tensor(a!) matrices) -> ()");
  m.def("advance(int job, Tensor max_sweeps, float seconds, Tensor(a!) reports) -> ()");
  m.def("write_blocks(int job, Tensor chosen, Tensor(a!) blocks) -> ()");
  m.def("write_solutions(int job, Tensor chosen, Tensor(a!) matrices) -> ()");
  m.def("close_job(int job) -> ()");
  m.def(
      "solve(Tensor S, Tensor penalty, Tensor? precision, Tensor? covariance, bool trusted, "
      "int[] shape, bool penalize_diagonal, float asymmetry, bool screen, float tol, "
      "int max_sweeps, int patience, int narrow_from, int narrow_to, float seconds) "
      "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int, bool)");
  m.def(
      "adjoint(Tensor S, Tensor penalty, Tensor precision, Tensor dual, Tensor gap, "
      "Tensor upstream, bool penalize_diagonal, int narrow_from, float narrow_rtol, float "
      "wide_rtol, float max_gap, int max_sweeps, "
      "int patience, float seconds) -> (Tensor, Tensor, Tensor, int)");
  m.def("resume(int batch, float seconds) -> bool");
  m.def("close_batch(int batch) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso, CompositeExplicitAutograd, m) {
  m.impl("survey", TORCH_BOX(&survey));
  m.impl("joining_edges", TORCH_BOX(&joining_edges));
  m.impl("paste", TORCH_BOX(&paste));
  m.impl("open_job", TORCH_BOX(&open_job));
  m.impl("advance", TORCH_BOX(&advance));
  m.impl("write_blocks", TORCH_BOX(&write_blocks));
  m.impl("write_solutions", TORCH_BOX(&write_solutions));
  m.impl("close_job", TORCH_BOX(&close_job));
  m.impl("solve", TORCH_BOX(&solve));
  m.impl("adjoint", TORCH_BOX(&adjoint));
  m.impl("resume", TORCH_BOX(&resume));
  m.impl("close_batch", TORCH_BOX(&close_batch));
}

}  // namespace torchglasso
