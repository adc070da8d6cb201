// One block's sweeps, up to a certificate. This is the part of the driver's work that is too fine
// for Python: a small block converges in microseconds. A task can pause and resume between any two
// parts of a sweep, and pausing never changes its answer.
#pragma once

#include <limits>

#include "../foundations/throttle.h"
#include "../problem/dense.h"
#include "../solvers/method.h"

namespace torchglasso {

// These are mirrored in native.py and exchange.py. A task that gives way is begun again by the
// other form of GLASSO, so Python never sees that status.
enum class Algorithm { kGlasso, kPGlasso, kDpGlasso };
enum class Status { kConverged, kOutOfIterations, kStalled, kGaveWay, kRunning, kInvalid = 6 };

// The forward pass wants a proof of its gap. The backward pass needs none, but must know the edges.
enum class Goal { kCertificate, kSupport };

struct Settings {
  Algorithm algorithm;
  double tol;    // The gap per variable.
  double eps;    // Of the coarsest type that the problem and its answer pass through.
  int patience;  // A task stalls if this many sweeps do not cut its change tenfold.
  Goal goal = Goal::kCertificate;
  double slack = 1;  // For a support: the gap that is measured may be this many times tol.
  bool needs_logdet = false;
  double densest = 1;        // A task gives way if its first columns have a larger share of edges.
  bool needs_start = false;  // Whether it gives way if its start is no help.
};

struct Report {
  Status status = Status::kRunning;
  int64_t sweeps = 0;
  double estimate = std::numeric_limits<double>::infinity();  // Of the gap.
  double gap = std::numeric_limits<double>::infinity();       // A proven bound.
  double linear = 0;                                          // tr(SΘ) + ΣΛ∘|Θ|
  double logdet = std::numeric_limits<double>::quiet_NaN();   // Unless Θ was factorised.
  double rounding = 0;   // The allowance for it in an objective.
  bool is_near = false;  // Whether δ was below 1 when it was last measured.
  Effort effort;
};

// GLASSO takes a block in lanes up to this size, or if more than this share of its entries are
// edges.
constexpr int kAlwaysInLanes = 64;
constexpr double kDense = 0.3;
// Blocks of up to these sizes always, and at times, have a lane each.
constexpr int kAlwaysInPack = 16, kLargestInPack = 32;

// A dense precision is for GLASSO in lanes.
template <class T, class Precision>
class Task {
 public:
  Report report;

  virtual ~Task() = default;
  virtual void advance(int64_t max_sweeps, Clock::time_point deadline) = 0;

  // The current precision, which is certified only if the task has converged.
  virtual Precision& precision() = 0;

  // Certifies that precision for a task that has not converged, once `report.linear` is known.
  // Returns false if the identity is better. The report then describes that instead.
  virtual bool bound() = 0;
};

// Defined in sweeps.h. Each type has a source file of its own, so that they compile at once.
template <class T, class Precision>
std::unique_ptr<Task<T, Precision>> make_task(std::unique_ptr<Block<T>> block, Rows<T> dual,
                                              Start<T> start, Settings settings);

}  // namespace torchglasso
