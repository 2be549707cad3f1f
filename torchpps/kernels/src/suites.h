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
  for (Index i = 0; i < std::min(block, x.size(0) - start); ++i)
    position[i] = x1[start + i] = x[start + i][0];
  for (Index j = 0; j < rows; ++j) {
    T *__restrict row = angles[j].data, rate = waves[j][0], phase = waves[rows + j][0];
    for (Index i = 0; i < block; ++i) row[i] = rate * position[i] + phase;
  }
}

// Leaves the sums of the even and of the odd rows of squared gaps in the first two rows.
template <class T> void fold_gaps(View<T, 2> sines, View<T, 2> x, Index start, Index count) {
  Index rows = sines.size(0), block = sines.size(1), stride = x.strides[0];
  for (Index j = 0; j < rows; ++j) {
    T* __restrict row = sines[j].data;
    const T* variable = &x[start][j + 1];
    for (Index i = 0; i < count; ++i) {
      T gap = row[i] - variable[i * stride];
      row[i] = gap * gap;
    }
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
  fold_gaps<T>(sines, x, start, count);
  for (Index i = 0, point = start; i < count; ++i, ++point) {
    T *own = f[point].data, *limit = limits[point].data, curve[] = {x[point][0], 1 - bend[point]};
    for (int k = 0; k < 2; ++k) {
      T g = sines[1 - k][i];
      own[k] = number <= 4 ? curve[k] + g
               : number <= 8 ? curve[k] + 10 * g + kShift : kScale * curve[k] * (10 * g + 1);
      if (number <= 4) limit[k] = (T(0.51) - g) * (g - T(0.5));
    }
    for (Index e = 0; e < shapes; ++e) {
      auto constant = [&](int which) { return ellipses[which * shapes + e][0]; };
      T along = own[0] + own[1] - constant(0), aside = own[0] - own[1] - constant(1);
      limit[e] = along * along * constant(2) + aside * aside * constant(3) - kEllipseLevel;
    }
  }
}

}  // namespace kernels

KERNEL(lircmop_angles)
KERNEL(lircmop_values)
