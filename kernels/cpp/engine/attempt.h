// A task on one block of a batch, in one type, with its dual matrix.
#pragma once

#include "task.h"

namespace torchglasso {

// Returns the share of a block's entries that are edges of a precision, on a sample of its rows.
template <class U>
double density_of(const Source<U>& source, Rows<const U> precision) {
  int edges = 0, rows = 0;
  for (int i = 0; i < source.size; i += sample_step(source.size), ++rows) {
    for (int j = 0; j < source.size; ++j) {
      const int64_t row = source.variables[i], column = source.variables[j];
      edges += (precision[row][column] != 0) & (source.penalty_at(row, column) < kForcedZero);
    }
  }
  return static_cast<double>(edges) / rows / source.size;
}

template <class T, class Precision>
struct Attempt {
  std::shared_ptr<Matrix<T>> dual;  // A later attempt, or a later call, may read it.
  int workers;
  std::unique_ptr<Task<T, Precision>> task;

  template <class U>
  Attempt(const Source<U>& source, Start<T> start, Settings settings, int threads)
      : dual(std::make_shared<Matrix<T>>(padded(source.size), source.size)) {
    auto block = std::make_unique<Block<T>>(source, threads);
    workers = block->workers;
    task = make_task<T, Precision>(std::move(block), *dual, std::move(start), settings);
  }

  // Returns true once the task has converged, stalled or made its sweeps.
  bool advance(int64_t max_sweeps, Clock::time_point deadline) {
    task->advance(max_sweeps, deadline);
    return task->report.status != Status::kRunning || task->report.sweeps >= max_sweeps;
  }
};

}  // namespace torchglasso
