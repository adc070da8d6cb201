// The layers' torch operators. They are private, and trust their callers in nn/: every tensor is
// contiguous, on the CPU, and of one type, but for log-determinants, which are doubles.
#include <torch/csrc/stable/library.h>

#include <optional>

#include "../foundations/torch_glue.h"
#include "density.h"
#include "moments.h"
#include "regulariser.h"
#include "running.h"

namespace torchglasso {

namespace {

using Optional = std::optional<Tensor>;

// Calls work(T()) for the type of a tensor's entries.
template <class Work>
auto in_type_of(const Tensor& tensor, Work work) {
  return tensor.element_size() == sizeof(double) ? work(double()) : work(float());
}

template <class T>
T* data(const Optional& tensor) {
  return tensor ? static_cast<T*>(tensor->data_ptr()) : nullptr;
}

Tensor like(const Tensor& tensor, const std::vector<int64_t>& shape) {
  return allocate(shape, dtype_of(tensor));
}

Tensor like(const Tensor& tensor) { return like(tensor, shape_of(tensor)); }

Shape shape_for(const Tensor& points, int64_t components) {
  return {static_cast<int>(components), static_cast<int>(points.size(-2)),
          static_cast<int>(points.size(-1)), points.dim() == 2};
}

// Are they all from `least` to `most`?
template <class T>
bool are_within(const Optional& tensor, double least, double most) {
  const T *values = data<T>(tensor), low = least, high = most;
  int outside = 0;
  for (int64_t at = 0, end = tensor ? tensor->numel() : 0; at < end; ++at)
    outside |= !(values[at] >= low) | !(values[at] <= high);
  return !outside;
}

bool is_valid(Tensor points, Optional responsibilities, double largest) {
  return in_type_of(points, [&](auto zero) {
    using T = decltype(zero);
    return are_within<T>(points, -largest, largest) &&
           are_within<T>(responsibilities, 0, std::numeric_limits<T>::max());
  });
}

std::tuple<Tensor, Tensor, Tensor> moments(Tensor points, Optional responsibilities,
                                           double least_share) {
  const int64_t count = responsibilities ? responsibilities->size(1) : points.size(0);
  const int64_t size = points.size(-1);
  const Tensor weights = like(points, {count}), means = like(points, {count, size});
  const Tensor covariances = like(points, {count, size, size});
  in_type_of(points, [&](auto zero) {
    using T = decltype(zero);
    Moments<T>(shape_for(points, count), data<T>(points), data<T>(responsibilities), least_share)
        .forward(data<T>(weights), data<T>(means), data<T>(covariances));
  });
  return {weights, means, covariances};
}

std::tuple<Tensor, Tensor> moments_backward(Tensor points, Optional responsibilities, Tensor means,
                                            Optional of_weights, Optional of_means,
                                            Optional of_covariances, double least_share,
                                            bool needs_responsibilities) {
  const Tensor to_points = like(points);
  const Tensor to_responsibilities =
      like(points, {needs_responsibilities * points.size(-2), means.size(0)});
  in_type_of(points, [&](auto zero) {
    using T = decltype(zero);
    Moments<T>(shape_for(points, means.size(0)), data<T>(points), data<T>(responsibilities),
               least_share)
        .backward(data<T>(means), data<T>(of_weights), data<T>(of_means), data<T>(of_covariances),
                  data<T>(to_points),
                  needs_responsibilities ? data<T>(to_responsibilities) : nullptr);
  });
  return {to_points, to_responsibilities};
}

template <class T>
Regulariser<T> regulariser(const Tensor& covariances, const Optional& weights, Recipe recipe) {
  const int64_t size = covariances.size(-1);
  return {static_cast<int>(covariances.numel() / size / size), static_cast<int>(size),
          data<T>(covariances), data<T>(weights), recipe};
}

std::tuple<Tensor, Tensor> regularise(Tensor covariances, Optional weights, Tensor alpha,
                                      bool is_relative, double shrinkage, double pooling,
                                      double ridge, double samples) {
  std::vector<int64_t> scalars = shape_of(covariances);
  std::fill(scalars.end() - 2, scalars.end(), 1);
  const Tensor out = like(covariances), penalties = like(covariances, scalars);
  in_type_of(covariances, [&](auto zero) {
    using T = decltype(zero);
    regulariser<T>(covariances, weights, {is_relative, shrinkage, pooling, ridge, samples})
        .forward(*data<T>(alpha), data<T>(out), data<T>(penalties));
  });
  return {out, penalties};
}

std::tuple<Tensor, Tensor, Tensor> regularise_backward(Tensor covariances, Optional weights,
                                                       Tensor alpha, Tensor upstream,
                                                       Optional of_penalties, bool is_relative,
                                                       double shrinkage, double pooling,
                                                       double ridge, double samples) {
  const Tensor to_covariances = like(covariances), to_alpha = like(alpha);
  const Tensor to_weights = like(covariances, {weights ? weights->size(0) : 0});
  in_type_of(covariances, [&](auto zero) {
    using T = decltype(zero);
    *data<T>(to_alpha) =
        regulariser<T>(covariances, weights, {is_relative, shrinkage, pooling, ridge, samples})
            .backward(*data<T>(alpha), data<T>(upstream), data<T>(of_penalties),
                      data<T>(to_covariances), data<T>(to_weights));
  });
  return {to_covariances, to_weights, to_alpha};
}

template <class T>
Density<T> density_of(const Tensor& points, const Tensor& weights, const Tensor& means,
                      const Tensor& precisions, int64_t output, double df) {
  return {shape_for(points, weights.numel()),
          static_cast<Output>(output),
          df,
          data<T>(points),
          data<T>(weights),
          data<T>(means),
          data<T>(precisions)};
}

std::tuple<Tensor, Tensor, Tensor> density(Tensor points, Tensor weights, Tensor means,
                                           Tensor precisions, Tensor logdets, int64_t output,
                                           double df) {
  const int64_t count = weights.numel(), n = points.size(-2);
  std::vector<int64_t> table = shape_of(weights);
  table.push_back(n);
  const bool is_mixture = static_cast<Output>(output) == Output::kMixture;
  const Tensor out = is_mixture ? like(points, {n}) : like(points, table);
  const Tensor distances = like(points, {count, n}),
               posterior = like(points, {is_mixture * count, n});
  in_type_of(points, [&](auto zero) {
    using T = decltype(zero);
    density_of<T>(points, weights, means, precisions, output, df)
        .forward(data<double>(logdets), data<T>(out), data<T>(distances), data<T>(posterior));
  });
  return {out, distances, posterior};
}

std::tuple<Tensor, Tensor, Tensor, Tensor> density_backward(Tensor points, Tensor weights,
                                                            Tensor means, Tensor precisions,
                                                            Tensor distances, Tensor posterior,
                                                            Tensor covariances, Tensor upstream,
                                                            int64_t output, double df,
                                                            int64_t refinements) {
  const Tensor to_points = like(points), to_weights = like(weights);
  const Tensor to_means = like(means), to_precisions = like(precisions);
  in_type_of(points, [&](auto zero) {
    using T = decltype(zero);
    density_of<T>(points, weights, means, precisions, output, df)
        .backward(data<T>(upstream), data<T>(distances), data<T>(posterior), data<T>(covariances),
                  refinements, data<T>(to_points), data<T>(to_weights), data<T>(to_means),
                  data<T>(to_precisions));
  });
  return {to_points, to_weights, to_means, to_precisions};
}

bool track(Optional weights, Tensor means, Tensor covariances, Tensor batch_weights,
           Tensor batch_means, Tensor batch_covariances, double share, double least_weight) {
  return in_type_of(means, [&](auto zero) {
    using T = decltype(zero);
    const bool is_tied = covariances.numel() < means.numel() * means.size(-1);
    return blend<T>(batch_weights.numel(), means.size(-1), is_tied,
                    {data<T>(weights), data<T>(means), data<T>(covariances)},
                    {data<T>(batch_weights), data<T>(batch_means), data<T>(batch_covariances)},
                    share, least_weight);
  });
}

}  // namespace

STABLE_TORCH_LIBRARY(torchglasso_layers, m) {
  m.def("is_valid(Tensor points, Tensor? responsibilities, float largest) -> bool");
  m.def(
      "moments(Tensor points, Tensor? responsibilities, float least_share) -> (Tensor, Tensor, "
      "Tensor)");
  m.def(
      "moments_backward(Tensor points, Tensor? responsibilities, Tensor means, Tensor? of_weights, "
      "Tensor? of_means, Tensor? of_covariances, float least_share, bool needs_responsibilities) "
      "-> (Tensor, Tensor)");
  m.def(
      "regularise(Tensor covariances, Tensor? weights, Tensor alpha, bool is_relative, float "
      "shrinkage, float pooling, float ridge, float samples) -> (Tensor, Tensor)");
  m.def(
      "regularise_backward(Tensor covariances, Tensor? weights, Tensor alpha, Tensor upstream, "
      "Tensor? of_penalties, bool is_relative, float shrinkage, float pooling, float ridge, float "
      "samples) -> (Tensor, Tensor, Tensor)");
  m.def(
      "density(Tensor points, Tensor weights, Tensor means, Tensor precisions, Tensor logdets, "
      "int output, float df) -> (Tensor, Tensor, Tensor)");
  m.def(
      "density_backward(Tensor points, Tensor weights, Tensor means, Tensor precisions, Tensor "
      "distances, Tensor posterior, Tensor covariances, Tensor upstream, int output, float df, int "
      "refinements) -> "
      "(Tensor, Tensor, Tensor, Tensor)");
  m.def(
      "track(Tensor(a!)? weights, Tensor(b!) means, Tensor(c!) covariances, Tensor batch_weights, "
      "Tensor batch_means, Tensor batch_covariances, float share, float least_weight) -> bool");
}

STABLE_TORCH_LIBRARY_IMPL(torchglasso_layers, CompositeExplicitAutograd, m) {
  m.impl("is_valid", guarded<TORCH_BOX(&is_valid)>);
  m.impl("moments", guarded<TORCH_BOX(&moments)>);
  m.impl("moments_backward", guarded<TORCH_BOX(&moments_backward)>);
  m.impl("regularise", guarded<TORCH_BOX(&regularise)>);
  m.impl("regularise_backward", guarded<TORCH_BOX(&regularise_backward)>);
  m.impl("density", guarded<TORCH_BOX(&density)>);
  m.impl("density_backward", guarded<TORCH_BOX(&density_backward)>);
  m.impl("track", guarded<TORCH_BOX(&track)>);
}

}  // namespace torchglasso
