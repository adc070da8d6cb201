// What a task asks of a block coordinate method.
#pragma once

#include "../problem/start.h"

namespace torchglasso {

// The work of GLASSO's lassos, for the count in Figure 3 of Fujiwara et al. (2017).
struct Effort {
  int64_t passes = 0;   // Over a column's coefficients: of coordinate descent, CG or checking.
  int64_t updates = 0;  // The coefficients that those passes visited.

  void add_pass(int coefficients) { ++passes, updates += coefficients; }
  void operator+=(Effort other) { passes += other.passes, updates += other.updates; }
};

template <class T, class Precision = SparseMatrix<T>>
class Method {
 public:
  virtual ~Method() = default;

  // Was the start used as it came? Only then can it be optimal already.
  virtual bool kept_start() const { return true; }

  // A sweep is cut into parts, between which the task may pause.
  virtual int parts() const = 0;

  // Updates the columns of one part. Returns their squared change, in about the units of δ², or
  // NaN if the method has broken down.
  virtual double update(int part) = 0;

  // Hears the factor by which the last sweep shrank the squared change.
  virtual void adapt(double /*contraction*/) {}

  // Of the columns that it has updated so far, what share of the entries are edges?
  virtual double density() const { return 0; }

  virtual Effort effort() const { return {}; }

  // Returns the precision, and leaves a symmetric point of the box in the dual matrix.
  virtual Precision answer() = 0;
};

// Writes the point of column j's box that is nearest to a row.
template <class T>
void project_row(const Block<T>& block, int j, const T* row, T* out) {
  const Box<T> box = block.box(j);
  for (int at = 0; at < block.width; at += kLanes<T>)
    store(out + at, box.project(at, load(row + at)));
  out[j] = 1;
}

}  // namespace torchglasso
