// A task on one block of a batch, in one type, with a dual matrix of its own.
#pragma once

#include "task.h"

namespace torchglasso {

// A precision and a covariance in the user's units, or nothing for a cold start.
template <class U>
struct Guess {
  Rows<const U> precision, covariance;
  bool is_near = false;  // Is it known to be of this very problem?
};

template <class T>
struct Attempt {
  Matrix<T> dual;
  int workers;
  std::unique_ptr<Task<T>> task;

  template <class U>
  Attempt(const Source<U>& source, Guess<U> guess, Settings settings, int threads)
      : dual(padded(source.size), source.size) {
    auto block = std::make_unique<Block<T>>(source, threads);
    workers = block->workers;
    const bool warm =
        guess.precision.data &&
        (guess.is_near || Start<T>::is_useful(*block, source, guess.precision, guess.covariance));
    Start<T> start =
        warm ? Start<T>(*block, source, guess.precision, guess.covariance) : Start<T>(source.size);
    task = make_task<T>(std::move(block), dual, std::move(start), settings);
  }

  // Returns true once the task has converged, stalled or made its sweeps.
  bool advance(int64_t max_sweeps, Clock::time_point deadline) {
    task->advance(max_sweeps, deadline);
    return task->report.status != Status::kRunning || task->report.sweeps >= max_sweeps;
  }

  bool converged() const { return task->report.status == Status::kConverged; }
};

}  // namespace torchglasso
