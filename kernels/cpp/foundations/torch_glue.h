// torch's threads and tensors, for the one source file of each library that has its operators.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <cstdio>
#include <exception>

#include "matrix.h"
#include "parallel.h"
#include "throttle.h"

namespace torchglasso {

using torch::stable::Tensor;

// A wheel's libraries bring a C++ runtime of their own, whose exceptions cannot pass through
// torch's frames. So each is caught here, and torch throws its own from a frame with nothing to
// clean up.
using Boxed = void(StableIValue*, uint64_t, uint64_t);
using Message = char[256];

[[gnu::noinline]] inline bool attempt(Boxed* call, StableIValue* stack, uint64_t inputs,
                                      uint64_t outputs, Message& message) noexcept {
  try {
    call(stack, inputs, outputs);
    return true;
  } catch (const std::exception& error) {
    std::snprintf(message, sizeof message, "%s", error.what());
    return false;
  }
}

template <Boxed* Call>
void guarded(StableIValue* stack, uint64_t inputs, uint64_t outputs) {
  Message message;
  if (!attempt(Call, stack, inputs, outputs, message))
    aoti_torch_check(false, "torchglasso", __FILE__, __LINE__, message);
}

int torch_threads() { return static_cast<int>(torch::stable::get_num_threads()); }

void on_workers(int workers, const std::function<void(int)>& work) {
  auto some = [&](int64_t begin, int64_t end) {
    [[maybe_unused]] FlushSubnormals flush;
    for (int64_t worker = begin; worker < end; ++worker) work(static_cast<int>(worker));
  };
  if (workers == 1) return some(0, 1);
  thread_local Throttle throttle;
  const auto start = Clock::now();
  if (!throttle.allows_threads(start)) return some(0, workers);
  std::atomic<Clock::rep> busy{0};
  std::atomic<bool> has_failed{false};
  std::exception_ptr failure;
  torch::stable::parallel_for(0, workers, 1, [&](int64_t begin, int64_t end) {
    const auto own_start = Clock::now();
    try {
      some(begin, end);
    } catch (...) {
      if (!has_failed.exchange(true)) failure = std::current_exception();
    }
    busy += (Clock::now() - own_start).count();
  });
  if (failure) std::rethrow_exception(failure);
  throttle.record(start, Clock::now(), Clock::duration(busy));
}

// Matrix b of a contiguous batch of matrices, of any shape.
template <class T>
Rows<T> member_of(const Tensor& batch, int64_t b) {
  const int64_t columns = batch.size(-1);
  return {static_cast<T*>(batch.data_ptr()) + b * batch.size(-2) * columns, columns};
}

// Allocates on the CPU, without the dispatcher, which would cost more than a small solve.
inline Tensor allocate(const std::vector<int64_t>& shape, int32_t dtype) {
  std::vector<int64_t> strides(shape.size(), 1);
  for (size_t d = shape.size(); d > 1; --d)
    strides[d - 2] = strides[d - 1] * std::max<int64_t>(shape[d - 1], 1);
  AtenTensorHandle handle;
  TORCH_ERROR_CODE_CHECK(aoti_torch_empty_strided(shape.size(), shape.data(), strides.data(), dtype,
                                                  aoti_torch_device_type_cpu(), 0, &handle));
  Tensor tensor(handle);
  prefer_huge_pages(tensor.data_ptr(), tensor.numel() * tensor.element_size());
  return tensor;
}

// For a tensor of floats or of doubles.
inline int32_t dtype_of(const Tensor& tensor) {
  const bool is_double = tensor.element_size() == sizeof(double);
  return is_double ? aoti_torch_dtype_float64() : aoti_torch_dtype_float32();
}

inline std::vector<int64_t> shape_of(const Tensor& tensor) {
  std::vector<int64_t> shape(tensor.dim());
  for (size_t d = 0; d < shape.size(); ++d) shape[d] = tensor.size(d);
  return shape;
}

template <class T>
const T* array_of(const Tensor& tensor) {
  return static_cast<const T*>(tensor.const_data_ptr());
}

}  // namespace torchglasso
