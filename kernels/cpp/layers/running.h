// Pooling a batch into running statistics. nn/_running.py has the same in plain torch.
#pragma once

#include <cmath>
#include <vector>

namespace torchglasso {

template <class T>
struct Statistics {
  T *weights, *means, *covariances;  // The weights are null for a single Gaussian.
};

// Gives the batch a share of the samples. Returns false, and changes nothing, if the result would
// not be finite. Tied components have one covariance.
template <class T>
bool blend(int count, int size, bool is_tied, Statistics<T> running, Statistics<const T> batch,
           T momentum, T least_weight) {
  const int64_t step = is_tied ? 0 : int64_t{size} * size;
  std::vector<T> weights(count), shares(count), moves(int64_t{count} * size);
  for (int k = 0; k < count; ++k) {
    const T old = running.weights ? running.weights[k] : 1, own = batch.weights[k];
    weights[k] = (1 - momentum) * old + momentum * own;
    shares[k] = weights[k] != 0 ? momentum * own / weights[k] : 0;
    for (int i = 0; i < size; ++i) {
      const int64_t at = int64_t{k} * size + i, diagonal = k * step + i * (size + 1);
      moves[at] = batch.means[at] - running.means[at];
      // No entry of a covariance is larger than its diagonal.
      const T most =
          running.covariances[diagonal] + batch.covariances[diagonal] + moves[at] * moves[at];
      if (!std::isfinite(most * shares[k])) return false;
    }
  }
  for (int k = 0; k < count; ++k) {
    const T share = shares[k], *move = &moves[int64_t{k} * size];
    const T within = !is_tied ? share : k == 0 ? momentum : 0;
    const T between = share * (1 - share) * (is_tied ? weights[k] : 1);
    const bool has_faded = weights[k] < least_weight && batch.weights[k] == 0;
    if (running.weights) running.weights[k] = has_faded ? 0 : weights[k];
    for (int i = 0; i < size; ++i) {
      running.means[int64_t{k} * size + i] += share * move[i];
      T* __restrict const row = running.covariances + k * step + int64_t{i} * size;
      const T* own = batch.covariances + k * step + int64_t{i} * size;
      for (int j = 0; j < size; ++j)
        row[j] = (1 - within) * row[j] + within * own[j] + between * (move[i] * move[j]);
    }
  }
  return true;
}

}  // namespace torchglasso
