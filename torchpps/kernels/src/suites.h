// LIR-CMOP1-12, on either side of torch's sine. Here a "run" is a block of points.
#pragma once

#include "numbers.h"

namespace kernels {

template <class T>
void lircmop_angles(Run& run, Rows<T> angles, Shared<T, 2> x, Shared<T, 2> waves,
                    Shared<T, 1> x1) {
  Index rows = angles.size(0), block = angles.size(1), start = run.number * block;
  waves.expect(2 * rows, 1);
  T* position = run.filled<T>(block, 0);
  Index count = std::min(block, x.size(0) - start), stride = x.strides[0];
  for (Index i = 0; i < count; ++i) position[i] = x.data[(start + i) * stride];
  std::copy_n(position, count, x1.data + start);
  for (Index j = 0; j < rows; ++j) {
    T *__restrict row = angles[j].data, rate = waves[j][0], phase = waves[rows + j][0];
    for (Index i = 0; i < block; ++i) row[i] = rate * position[i] + phase;
  }
}

// Leaves the sums of the even and of the odd rows of squared gaps in the first two rows.
template <class T> void fold_gaps(View<T, 2> sines, View<T, 2> x, Index start, Index count) {
  using L = Lanes<T>;
  Index rows = sines.size(0), block = sines.size(1), stride = x.strides[0];
  const T* variables = &x[start][1];
  // Tiles of points by variables are transposed. The last tile overlaps the one before.
  Index tiled = rows >= L::count ? count / L::count * L::count : 0;
  for (Index first = 0; first < rows && tiled; first += L::count) {
    Index corner = std::min(first, rows - L::count), overlap = first - corner;
    T* top = sines[corner].data;
    for (Index i = 0; i < tiled; i += L::count) {
      typename L::Vector tile[L::count];
#pragma GCC unroll 8
      for (int k = 0; k < L::count; ++k) tile[k] = L::load(variables + (i + k) * stride + corner);
      L::transpose(tile);
#pragma GCC unroll 8
      for (int k = 0; k < L::count; ++k)
        if (k >= overlap) {
          auto gap = L::load(top + k * block + i) - tile[k];
          L::store(top + k * block + i, gap * gap);
        }
    }
  }
  for (Index i = tiled; i < count; ++i)
    for (Index j = 0; j < rows; ++j) {
      T gap = sines[j][i] - variables[i * stride + j];
      sines[j][i] = gap * gap;
    }
  for (Index kept; rows > 2; rows = kept) {
    kept = 2 * ((rows + 3) / 4);
    const T* __restrict folded = sines[kept].data;
    for (Index i = 0; i < (rows - kept) * block; ++i) sines.data[i] += folded[i];
  }
}

template <class T>
void lircmop_values(Run& run, Rows<T> sines, Shared<T, 2> x, Shared<T, 1> bend, Index number,
                    Shared<T, 2> ellipses, Shared<T, 2> f, Shared<T, 2> limits) {
  constexpr T kShift = 0.7057, kScale = 1.7057, kEllipseLevel = 0.1;
  Index block = sines.size(1), start = run.number * block, shapes = ellipses.size(0) / 4;
  Index count = std::min(block, x.size(0) - start);
  require(sines.size(0) >= 2), bend.expect(x.size(0));
  prefetch(&x[start][0], count * x.strides[0]);
  fold_gaps<T>(sines, x, start, count);
  T *objectives[] = {run.scratch<T>(block), run.scratch<T>(block)}, *level = run.scratch<T>(block);
  auto store_column = [&](const T* values, View<T, 2> table, Index column) {
    T* to = &table[start][column];
    for (Index i = 0, stride = table.strides[0]; i < count; ++i) to[i * stride] = values[i];
  };
  for (Index i = 0; i < count; ++i) objectives[0][i] = x[start + i][0];
  for (Index i = 0; i < count; ++i) objectives[1][i] = 1 - bend[start + i];
  for (int k = 0; k < 2; ++k) {
    const T* g = sines[1 - k].data;
    T* own = objectives[k];
    for (Index i = 0; i < count; ++i)
      own[i] = number <= 4 ? own[i] + g[i]
               : number <= 8 ? own[i] + 10 * g[i] + kShift : kScale * own[i] * (10 * g[i] + 1);
    store_column(own, f, k);
    if (number > 4) continue;
    for (Index i = 0; i < count; ++i) level[i] = (T(0.51) - g[i]) * (g[i] - T(0.5));
    store_column(level, limits, k);
  }
  for (Index e = 0; e < shapes; ++e) {
    T constant[4];
    for (int which = 0; which < 4; ++which) constant[which] = ellipses[which * shapes + e][0];
    for (Index i = 0; i < count; ++i) {
      T first = objectives[0][i], second = objectives[1][i];
      T along = first + second - constant[0], aside = first - second - constant[1];
      level[i] = along * along * constant[2] + aside * aside * constant[3] - kEllipseLevel;
    }
    store_column(level, limits, e);
  }
}

}  // namespace kernels

KERNEL(lircmop_angles)
KERNEL(lircmop_values)
