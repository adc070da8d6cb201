// One block's system (WVW)_A = G_A, solved to a relative error. Like any task, it can pause.
#pragma once

#include "../problem/support.h"
#include "task.h"

namespace torchglasso {

struct AdjointSettings {
  double rtol;
  double slack;  // The error that is measured may be this many times rtol.
  int64_t max_sweeps;
  int patience;
  int workers;
};

class AdjointTask {
 public:
  Status status = Status::kRunning;
  std::vector<double> solution;  // V, exactly symmetric, once converged: on the support, or whole.

  virtual ~AdjointTask() = default;
  virtual void advance(Clock::time_point deadline) = 0;
};

// G is symmetric, with a largest entry near 1. The support and W must outlive the task.
template <class T>
std::unique_ptr<AdjointTask> make_adjoint_task(const Support& support, Rows<T> W, std::vector<T> G,
                                               AdjointSettings settings);

// The same on the zeros. zeros_adjoint.h describes the arguments.
template <class T>
std::unique_ptr<AdjointTask> make_zeros_task(const Square<T>& precision, Rows<T> W,
                                             Square<T> weights, Square<T> G,
                                             AdjointSettings settings);

}  // namespace torchglasso
