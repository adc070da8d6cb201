// Loops on torch's own threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>

#include "simd.h"

namespace torchglasso {

// These two are in torch_glue.h, which spares the algorithms from compiling torch's headers.
int torch_threads();

// Calls work(worker) for each worker, at once if there are cores free, and otherwise in turn.
void on_workers(int workers, const std::function<void(int)>& work);

// Calls work(row) for each row. Each worker has a range of them.
template <class Work>
void for_each_row(int rows, int workers, Work work) {
  auto some = [&](int worker) {
    const int end = int64_t{rows} * (worker + 1) / workers;
    for (int i = int64_t{rows} * worker / workers; i < end; ++i) work(i);
  };
  workers == 1 ? some(0) : on_workers(workers, some);
}

// Calls work(item, worker) for each item. A worker takes the next item when it is free.
template <class Work>
void share_out(int64_t items, int workers, Work work) {
  std::atomic<int64_t> next{0};
  on_workers(static_cast<int>(std::clamp<int64_t>(items, 1, workers)), [&](int worker) {
    for (int64_t item = next++; item < items; item = next++) work(item, worker);
  });
}

}  // namespace torchglasso
