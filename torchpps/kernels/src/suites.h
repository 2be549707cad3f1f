// The costly parts of the built-in problems. Here a "run" is a block of points, or an ellipse.
#pragma once

#include "numbers.h"

namespace kernels {

template <class T>
void sine_angles(Run& run, Shared<T, 2> x, Shared<T, 2> rates, Shared<T, 2> phases, Rows<T> angles) {
  Index block = angles.size(1), start = run.number * block;
  rates.expect(angles.size(0), 1), phases.expect(angles.size(0), 1);
  T* position = run.filled<T>(block, 0);
  for (Index i = 0; i < std::min(block, x.size(0) - start); ++i) position[i] = x[start + i][0];
  for (Index j = 0; j < angles.size(0); ++j)
    across<T>(block, [&, rate = rates[j][0], phase = phases[j][0], row = angles[j].data](
                         auto load, auto store) { store(row, rate * load(position) + phase); });
}

template <class T> void sine_gaps(Run& run, Shared<T, 2> x, Rows<T> sines, Shared<T, 2> sums) {
  Index rows = sines.size(0), block = sines.size(1), start = run.number * block;
  Index count = std::min(block, x.size(0) - start), stride = x.strides[0];
  require(rows >= 2);
  T* gaps = sines.data;
  for (Index j = 0; j < rows; ++j) {
    T* __restrict row = gaps + j * block;
    const T* variable = &x[start][j + 1];
    for (Index i = 0; i < count; ++i) {
      T gap = row[i] - variable[i * stride];
      row[i] = gap * gap;
    }
  }
  for (Index kept; rows > 2; rows = kept) {
    kept = 2 * ((rows + 3) / 4);
    const T* __restrict folded = gaps + kept * block;
    for (Index i = 0; i < (rows - kept) * block; ++i) gaps[i] += folded[i];
  }
  for (Index g = 0; g < 2; ++g) std::copy_n(gaps + (1 - g) * block, count, sums[g].data + start);
}

template <class T> void ellipse_levels(Run& run, Shared<T, 2> f, Shared<T, 2> constants, Row<T> levels) {
  require(f.size(0) >= 2);
  T c[4];
  for (int i = 0; i < 4; ++i) c[i] = constants[i * constants.size(0) / 4 + run.number][0];
  const T *first = f[0].data, *second = f[1].data;
  across<T>(levels.size(), [&](auto load, auto store) {
    auto along = load(first) + load(second) - c[0], aside = load(first) - load(second) - c[1];
    store(levels.data, along * along * c[2] + aside * aside * c[3]);
  });
}

}  // namespace kernels

KERNEL(sine_angles)
KERNEL(sine_gaps)
KERNEL(ellipse_levels)
