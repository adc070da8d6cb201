// One pass over a tile of S, for the edges that join two components.
#pragma once

#include "../foundations/matrix.h"
#include "../foundations/parallel.h"

namespace torchglasso {

// Lists row · width + column wherever |value| > threshold and the two labels differ. `places` has
// room for the whole tile. Returns the length of the list.
inline int64_t find_joining_edges(Rows<const float> values, int height, int width, float threshold,
                                  const int32_t* row_labels, const int32_t* column_labels,
                                  int32_t* places) {
  const int workers = std::clamp(height / 128, 1, torch_threads());
  const int whole = width / kPadding * kPadding;
  auto region = [&](int worker) { return places + height * worker / workers * width; };
  std::vector<int32_t*> ends(workers);
  on_workers(workers, [&](int worker) {
    int32_t* next = region(worker);
    for (int i = height * worker / workers; i < height * (worker + 1) / workers; ++i) {
      const float* row = values[i];
      const int32_t label = row_labels[i];
      auto joins = [=](int at) {
        return (magnitude(load(row + at)) > threshold) & (load(column_labels + at) != label);
      };
      for_each_where<float>(whole, joins, [&](int j) { *next++ = i * width + j; });
      for (int j = whole; j < width; ++j) {
        if (magnitude(row[j]) > threshold && column_labels[j] != label) *next++ = i * width + j;
      }
    }
    ends[worker] = next;
  });
  int32_t* end = ends[0];
  for (int worker = 1; worker < workers; ++worker) {
    std::memmove(end, region(worker), (ends[worker] - region(worker)) * sizeof *end);
    end += ends[worker] - region(worker);
  }
  return end - places;
}

}  // namespace torchglasso
