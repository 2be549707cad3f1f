// Reads a call's arguments through the stable C functions of Python and torch, which is far quicker
// than describing them in Python.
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
  bool (*records_gradients)();
};
inline Torch torch;

using Object = struct PythonObject*;
// Python's `PyMethodDef`.
struct Method {
  const char* name;
  Object (*function)(Object, Object);
  int flags;
  const char* doc;
};
constexpr int kOneArgument = 8;

// In the order of `_PYTHON_FUNCTIONS` and `_PYTHON_OBJECTS` in library.py.
struct Python {
  std::ptrdiff_t (*length)(Object);
  Object (*item)(Object, std::ptrdiff_t), (*type)(Object), (*attribute)(Object, Object);
  long long (*as_integer)(Object);
  void* (*as_address)(Object);
  double (*as_real)(Object);
  Object (*new_integer)(long), (*new_function)(Method*, Object, Object), (*error)();
  void (*drop)(Object);
  void* (*release_lock)();
  void (*take_lock)(void*);
  Object tensor, integer, boolean, real, false_, cdata, requires_grad;
};
inline Python python;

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

inline bool requires_grad(Object tensor) {
  Object answer = python.attribute(tensor, python.requires_grad);
  python.drop(answer);
  return answer != python.false_;
}

// Writes a tensor or a number. Where autograd records, it must not lose sight of a tensor.
inline Outcome describe(Object argument, bool is_recorded, Index*& to) {
  Object type = python.type(argument);
  python.drop(type);
  if (type == python.tensor) {
    if (is_recorded && requires_grad(argument)) return kDeclined;
    Object cdata = python.attribute(argument, python.cdata);
    if (!cdata) return kDeclined;
    Index address = reinterpret_cast<Index>(python.as_address(cdata));
    python.drop(cdata);
    return describe(&address, to);
  }
  if (type == python.real) {
    double value = python.as_real(argument);
    to[0] = calling::kReal, std::memcpy(to + 1, &value, sizeof value);
  } else if (type == python.integer || type == python.boolean) {
    to[0] = calling::kInteger, to[1] = python.as_integer(argument);
  } else {
    return kDeclined;
  }
  to[2] = 0, to += 3;
  return kDone;
}

using Kernel = int (*)(const calling::Argument*, Index);

// `arguments` is a tuple. Python's other threads run while the kernel does.
inline Outcome run(Kernel kernel, Object arguments) {
  Index words[calling::kMostArguments * (3 + 2 * kMostAxes)], *to = words;
  Index count = python.length(arguments);
  if (count > calling::kMostArguments) return kDeclined;
  bool is_recorded = torch.records_gradients();
  for (Index i = 0; i < count; ++i)
    if (Outcome outcome = describe(python.item(arguments, i), is_recorded, to); outcome != kDone)
      return outcome;
  if (python.error()) return kDeclined;
  void* thread = python.release_lock();
  bool is_done = kernel(reinterpret_cast<const calling::Argument*>(words), count);
  python.take_lock(thread);
  return is_done ? kDone : kDeclined;
}

inline Object call(Object address, Object arguments) {
  Outcome outcome = run(reinterpret_cast<Kernel>(python.as_address(address)), arguments);
  return python.error() ? nullptr : python.new_integer(outcome);
}

}  // namespace tensors

EXPORTED void use_torch(const tensors::Torch* functions) { tensors::torch = *functions; }
EXPORTED void use_python(const tensors::Python* members) { tensors::python = *members; }

// The kernel at `address` as a Python function, which takes a tuple and returns the `Outcome`.
EXPORTED tensors::Object as_function(tensors::Object address) {
  static tensors::Method method{"kernel", tensors::call, tensors::kOneArgument, nullptr};
  return tensors::python.new_function(&method, address, nullptr);
}
