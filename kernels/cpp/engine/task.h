// One block's sweeps, up to a certificate. This is the part of the driver's work that is too fine
// for Python: a small block converges in microseconds. A task can pause and resume between any two
// parts of a sweep, and pausing never changes its answer.
#pragma once

#include <limits>

#include "../foundations/throttle.h"
#include "../solvers/method.h"

namespace torchglasso {

// These are mirrored in native.py and exchange.py.
enum class Algorithm { kGlasso, kPGlasso, kDpGlasso };
enum class Status { kConverged, kOutOfIterations, kStalled, kRunning = 4, kInvalid = 6 };

// The forward pass wants a proof of its gap. The backward pass needs none, but must know the edges.
enum class Goal { kCertificate, kSupport };

struct Settings {
  Algorithm algorithm;
  double tol;    // The gap per variable.
  double eps;    // Of the coarsest type that the problem and its answer pass through.
  int patience;  // A task stalls if this many sweeps do not cut its change tenfold.
  Goal goal = Goal::kCertificate;
  double slack = 1;  // For a support: the gap that is measured may be this many times tol.
};

struct Report {
  Status status = Status::kRunning;
  int64_t sweeps = 0;
  double estimate = std::numeric_limits<double>::infinity();    // Of the gap.
  double gap = std::numeric_limits<double>::infinity();         // A proven bound.
  double linear = 0;                                            // tr(SΘ) + ΣΛ∘|Θ|
  double objective = std::numeric_limits<double>::quiet_NaN();  // Only if the bound needed it.
  double rounding = 0;  // The allowance for it in an objective.
  Effort effort;
};

template <class T>
class Task {
 public:
  Report report;

  virtual ~Task() = default;
  virtual void advance(int64_t max_sweeps, Clock::time_point deadline) = 0;

  // The current precision, which is certified only if the task has converged.
  virtual const SparseMatrix<T>& precision() = 0;

  // Certifies that precision for a task that has not converged, once `report.linear` is known.
  // Returns false if the identity is better. The report then describes that instead.
  virtual bool bound() = 0;
};

// Defined in sweeps.h. Each type has a source file of its own, so that the two compile at once.
template <class T>
std::unique_ptr<Task<T>> make_task(std::unique_ptr<Block<T>> block, Rows<T> dual, Start<T> start,
                                   Settings settings);

}  // namespace torchglasso
