// Reads a call's tensors through torch's stable C functions, which is far quicker than from Python.
#pragma once

#include "calling.h"

namespace tensors {

// A handle points to a word that holds the tensor's `_cdata`. Each function returns 0 if it worked.
using Handle = const Index*;
template <class T> using Getter = std::int32_t (*)(Handle, T*);

// In the order of `_TORCH_FUNCTIONS` in library.py.
struct Torch {
  Getter<std::int32_t> device_type, dtype;
  Getter<Index> axes;
  Getter<const Index*> sizes, strides;
  Getter<void*> data;
  std::int32_t (*cpu)(), (*float32)(), (*float64)(), (*int64)(), (*boolean)();
};
inline Torch torch;

enum Outcome : int { kDeclined, kDone, kStrided };
constexpr int kMostAxes = 6;

inline Index kind_of(std::int32_t dtype) {
  using namespace calling;
  return dtype == torch.float32() ? kFloat : dtype == torch.float64() ? kDouble
         : dtype == torch.int64() ? kIndex : dtype == torch.boolean() ? kBool : 0;
}

// Writes the tensor as a `calling::Argument`, and moves `to` past it.
inline Outcome describe(Handle tensor, Index*& to) {
  std::int32_t device, dtype;
  Index axes;
  const Index *sizes, *strides;
  void* data;
  if (torch.device_type(tensor, &device) || device != torch.cpu() || torch.dtype(tensor, &dtype) ||
      torch.axes(tensor, &axes) || axes > kMostAxes || torch.sizes(tensor, &sizes) ||
      torch.strides(tensor, &strides) || torch.data(tensor, &data))
    return kDeclined;
  bool is_empty = std::find(sizes, sizes + axes, 0) != sizes + axes;
  if (axes && !is_empty && sizes[axes - 1] > 1 && strides[axes - 1] != 1) return kStrided;
  *to++ = kind_of(dtype), *to++ = reinterpret_cast<Index>(data), *to++ = axes;
  to = std::copy_n(strides, axes, std::copy_n(sizes, axes, to));
  return kDone;
}

}  // namespace tensors

EXPORTED void use_torch(const tensors::Torch* functions) { tensors::torch = *functions; }

// `types` has a letter for each of `values`: t for a tensor, q for an integer, d for a real number.
EXPORTED int call_kernel(int (*kernel)(const calling::Argument*, Index), const char* types,
                         const char* values) {
  using namespace tensors;
  Index words[calling::kMostArguments * (3 + 2 * kMostAxes)], *to = words, count = 0;
  for (Index value; types[count]; ++count) {
    if (count == calling::kMostArguments) return kDeclined;
    std::memcpy(&value, values + count * sizeof value, sizeof value);
    if (types[count] != 't')
      *to++ = types[count] == 'q' ? calling::kInteger : calling::kReal, *to++ = value, *to++ = 0;
    else if (Outcome outcome = describe(&value, to); outcome != kDone)
      return outcome;
  }
  return kernel(reinterpret_cast<const calling::Argument*>(words), count) ? kDone : kDeclined;
}
