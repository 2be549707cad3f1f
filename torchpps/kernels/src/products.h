// The matrix product of ops/products.py.
#pragma once

#include "numbers.h"

namespace kernels {

template <class T> void product(Run& run, Rows<T> a, Rows<T> b, Rows<T> out) {
  using L = Lanes<T>;
  constexpr Index kTile = 4 * L::count;
  Index inner = b.size(0), columns = b.size(1), width = (columns + kTile - 1) / kTile * kTile;
  require(a.size(1) == inner && inner > 0);
  T *padded = run.filled<T>(inner * width, 0), *row = run.scratch<T>(width);
  for (Index k = 0; k < inner; ++k) copy_row(b[k].data, columns, padded + k * width);
  for (Index i = 0; i < a.size(0); ++i) {
    const T* factors = a[i].data;
    for (Index j = 0; j < width; j += kTile) {
      typename L::Vector sums[4] = {};
      for (Index k = 0; k < inner; ++k)
        for (int v = 0; v < 4; ++v) sums[v] += L::load(padded + k * width + j + v * L::count) * factors[k];
      for (int v = 0; v < 4; ++v) L::store(row + j + v * L::count, sums[v]);
    }
    copy_row(row, columns, out[i].data);
  }
}

}  // namespace kernels

KERNEL(product)
