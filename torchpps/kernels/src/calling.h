// How a kernel is called: its arguments' types are checked, and the runs are spread over threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <limits>
#include <new>
#include <tuple>
#include <type_traits>
#include <utility>

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

using Index = std::int64_t;
template <class T> constexpr T infinity = std::numeric_limits<T>::infinity();
template <class T> constexpr T largest = std::numeric_limits<T>::max();

// Leaves the whole call to the tensor ops, which give the answer or the error.
struct Declined {};
inline void require(bool condition) {
  if (!condition) throw Declined{};
}

// A tensor whose last axis is contiguous.
template <class T, int Axes> struct View {
  T* data;
  const Index* sizes;
  const Index* strides;

  Index size(int axis = 0) const { return sizes[axis]; }
  decltype(auto) operator[](Index i) const {
    if constexpr (Axes == 1) return (data[i]);
    else return View<T, Axes - 1>{data + i * strides[0], sizes + 1, strides + 1};
  }
  template <class... Sizes> void expect(Sizes... wanted) const {
    static_assert(sizeof...(wanted) == Axes);
    int axis = 0;
    require(((sizes[axis++] == Index(wanted)) && ...));
  }
};

// A parameter of these types gets one run's part of a tensor that has one more axis.
template <class T> struct Row : View<T, 1> {};
template <class T> struct Rows : View<T, 2> {};
// One of this type gets the whole tensor. With no axes, that is the one number at `data`.
template <class T, int Axes> struct Shared : View<T, Axes> {};

// AddressSanitizer sees only an overrun of a whole block, so there each array gets its own.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kSharesBlocks = false;
#else
constexpr bool kSharesBlocks = true;
#endif

// The run under way, and scratch memory that lasts as long as it does.
class Run {
 public:
  Index number = 0;

  ~Run() { release(nullptr); }
  // Every array has room for a vector's load past its end.
  template <class T> T* scratch(Index count) {
    std::size_t bytes = count * sizeof(T) + 64;
    if (kSharesBlocks) bytes = (bytes + 63) / 64 * 64;
    if (!kSharesBlocks || !last_ || last_->used + bytes > last_->capacity) {
      std::size_t capacity =
          kSharesBlocks ? std::max(2 * bytes, last_ ? 2 * last_->capacity : kFirstBlock) : bytes;
      void* memory = std::malloc(sizeof(Block) + capacity);
      require(memory);
      last_ = new (memory) Block{last_, 0, capacity, 0};
    }
    last_->used += bytes;
    return reinterpret_cast<T*>(reinterpret_cast<char*>(last_ + 1) + last_->used - bytes);
  }
  template <class T> T* filled(Index count, T value) {
    T* values = scratch<T>(count);
    std::fill_n(values, count, value);
    return values;
  }
  template <class T> Rows<T> rows(Index count, Index width) {
    Index* shape = scratch<Index>(4);
    shape[0] = count, shape[1] = shape[2] = width, shape[3] = 1;
    return {{scratch<T>(count * width), shape, shape + 2}};
  }
  template <class T> Row<T> row(Index count) { return {rows<T>(1, count)[0]}; }
  void start(Index run) {
    number = run;
    release(last_);
  }

 private:
  struct Block {
    Block* before;
    std::size_t used, capacity, alignment;
  };
  static constexpr std::size_t kFirstBlock = 48 << 10;
  Block* last_ = nullptr;

  void release(Block* kept) {
    for (Block* block = kept ? kept->before : last_; block;) {
      Block* before = block->before;
      std::free(block);
      block = before;
    }
    if (kept) *kept = Block{nullptr, 0, kept->capacity, 0};
  }
};

namespace calling {

enum Kind : Index { kFloat = 1, kDouble, kIndex, kBool, kInteger, kReal };
template <class T> constexpr Kind kind_of =
    std::is_same_v<T, float> ? kFloat : std::is_same_v<T, double> ? kDouble
    : std::is_same_v<T, Index> ? kIndex : kBool;

struct Place {
  Index run, runs;
};

// As tensors.h writes it. The sizes follow, and then the strides.
struct Argument {
  Index kind, value, axes;

  const Index* sizes() const { return &axes + 1; }
  const Argument* next() const { return reinterpret_cast<const Argument*>(sizes() + 2 * axes); }
  template <class T, int Axes> View<T, Axes> view() const {
    require(kind == kind_of<T> && axes == Axes);
    return {reinterpret_cast<T*>(value), sizes(), sizes() + Axes};
  }
  template <class T, int Axes> View<T, Axes> part(Place place) const {
    auto whole = view<T, Axes + 1>();
    require(whole.size() == place.runs);
    return whole[place.run];
  }
  template <class T> void read(Place at, Row<T>& into) const { into = {part<T, 1>(at)}; }
  template <class T> void read(Place at, Rows<T>& into) const { into = {part<T, 2>(at)}; }
  template <class T, int Axes> void read(Place, Shared<T, Axes>& into) const {
    into = {view<T, Axes>()};
  }
  void read(Place, Index& into) const { require(kind == kInteger), into = value; }
  void read(Place, double& into) const { require(kind == kReal), std::memcpy(&into, &value, 8); }
};

constexpr int kMostArguments = 48;
// With fewer numbers than this in all arguments, waking the threads costs more than it gains.
constexpr Index kLeastSharedWork = 12000;

struct Call {
  const Argument* arguments[kMostArguments];
  Index count;
  void (*one_run)(const Call&, Run&);
  std::atomic<bool> declined{false};
};

template <class... Parameters>
void apply(void (*kernel)(Run&, Parameters...), const Call& call, Run& run) {
  require(call.count == sizeof...(Parameters));
  std::tuple<Parameters...> values;
  std::apply(
      [&](Parameters&... each) {
        Place place{run.number, call.arguments[0]->sizes()[0]};
        int next = 0;
        (call.arguments[next++]->read(place, each), ...);
        kernel(run, each...);
      },
      values);
}

inline void some_runs(Index begin, Index end, void* context) {
  Call& call = *static_cast<Call*>(context);
  try {
    Run run;
    for (Index number = begin; number < end; ++number) {
      run.start(number);
      call.one_run(call, run);
    }
  } catch (const Declined&) {
    call.declined = true;
  }
}

using ParallelFor = std::int32_t (*)(Index, Index, Index, void (*)(Index, Index, void*), void*);
inline ParallelFor parallel_for = nullptr;

// The first tensor has a row for each run, and the first real one decides the precision.
inline int all_runs(const Argument* argument, Index count,
                    void (*in_float)(const Call&, Run&), void (*in_double)(const Call&, Run&)) {
  Call call{{}, count, nullptr};
  if (count > kMostArguments || !argument->axes) return false;
  Index work = 0, runs = argument->sizes()[0];
  for (Index i = 0; i < count; ++i, argument = argument->next()) {
    call.arguments[i] = argument;
    if (!call.one_run && (argument->kind == kFloat || argument->kind == kDouble))
      call.one_run = argument->kind == kFloat ? in_float : in_double;
    Index numbers = 1;
    for (Index axis = 0; axis < argument->axes; ++axis) numbers *= argument->sizes()[axis];
    work += numbers;
  }
  if (!call.one_run) return false;
  if (!parallel_for || runs < 2 || work < kLeastSharedWork) some_runs(0, runs, &call);
  else if (parallel_for(0, runs, 1, some_runs, &call)) return false;
  return !call.declined;
}

}  // namespace calling

EXPORTED void use_threads_of(calling::ParallelFor function) { calling::parallel_for = function; }

// Exports `kernels::name<T>` under its plain name, for both precisions.
#define KERNEL(name)                                                                              \
  EXPORTED int name(const calling::Argument* arguments, Index count) {                            \
    using calling::Call;                                                                          \
    return calling::all_runs(                                                                     \
        arguments, count,                                                                         \
        [](const Call& call, Run& run) { calling::apply(kernels::name<float>, call, run); },      \
        [](const Call& call, Run& run) { calling::apply(kernels::name<double>, call, run); });    \
  }
