// A task on one block of a batch, in one type, with its dual matrix.
#pragma once

#include "task.h"

namespace torchglasso {

template <class T>
struct Attempt {
  std::shared_ptr<Matrix<T>> dual;  // A later attempt, or a later call, may read it.
  int workers;
  std::unique_ptr<Task<T>> task;

  // `start` is what a Start is made of, after the block.
  template <class U, class... Parts>
  Attempt(const Source<U>& source, Settings settings, int threads, const Parts&... start)
      : dual(std::make_shared<Matrix<T>>(padded(source.size), source.size)) {
    auto block = std::make_unique<Block<T>>(source, threads);
    workers = block->workers;
    Start<T> first(*block, start...);
    task = make_task<T>(std::move(block), *dual, std::move(first), settings);
  }

  // Returns true once the task has converged, stalled or made its sweeps.
  bool advance(int64_t max_sweeps, Clock::time_point deadline) {
    task->advance(max_sweeps, deadline);
    return task->report.status != Status::kRunning || task->report.sweeps >= max_sweeps;
  }
};

}  // namespace torchglasso
