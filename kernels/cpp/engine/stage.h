// An attempt of the forward pass, whatever its type and the form of its precision.
#pragma once

#include "../problem/units.h"
#include "attempt.h"

namespace torchglasso {

// U is the type of the user's matrices.
template <class U>
class Stage {
 public:
  virtual ~Stage() = default;
  virtual const Report& report() const = 0;
  virtual bool advance(int64_t max_sweeps, Clock::time_point deadline) = 0;

  // Certifies the precision as it stands, and writes it into zeros.
  virtual void write_precision(Rows<U> out) = 0;

  // Returns a function that writes the dual point, and may outlive this.
  virtual std::function<void(Rows<U>)> dual_writer() const = 0;

  // Ends it, and returns the start for another.
  virtual Start<double> reached() = 0;
};

template <class U, class T, class Precision>
class StageOf : public Stage<U> {
 public:
  StageOf(const Source<U>& source, Start<T> start, Settings settings, int threads)
      : source_(source), attempt_(source, std::move(start), settings, threads) {}

  const Report& report() const override { return attempt_.task->report; }

  bool advance(int64_t max_sweeps, Clock::time_point deadline) override {
    return attempt_.advance(max_sweeps, deadline);
  }

  void write_precision(Rows<U> out) override {
    Task<T, Precision>& task = *attempt_.task;
    const Precision& precision = task.precision();
    task.report.linear = linear_terms(source_, precision, attempt_.workers);
    if (task.report.status == Status::kConverged || task.bound()) {
      torchglasso::write_precision(source_, precision, out, attempt_.workers);
    } else {
      torchglasso::write_precision(source_, SparseMatrix<T>(source_.size), out, 1);
    }
  }

  std::function<void(Rows<U>)> dual_writer() const override {
    return [place = Place(source_), workers = attempt_.workers, W = attempt_.dual](Rows<U> out) {
      write_covariance<U, T>(place, *W, out, workers);
    };
  }

  Start<double> reached() override {
    auto precision = std::make_shared<Precision>(std::move(attempt_.task->precision()));
    attempt_.task.reset();
    return {std::move(precision), attempt_.dual};
  }

 private:
  const Source<U> source_;
  Attempt<T, Precision> attempt_;
};

template <class U, class T>
std::unique_ptr<Stage<U>> make_stage(const Source<U>& source, Start<T> start, Settings settings,
                                     bool in_lanes, int threads) {
  using Dense = StageOf<U, T, DenseMatrix<T>>;
  using Sparse = StageOf<U, T, SparseMatrix<T>>;
  if (in_lanes) return std::make_unique<Dense>(source, std::move(start), settings, threads);
  return std::make_unique<Sparse>(source, std::move(start), settings, threads);
}

}  // namespace torchglasso
