// Parallel work on torch's own OpenMP threads.
//
// torch's threads keep spinning for a while after each operation, so a second pool would compete
// with them for the cores. The module links to no OpenMP runtime: it looks torch's up at run time.
#pragma once

#include <atomic>
#include <cstddef>
#include <functional>

namespace matrl {

// Each barrier has a cache line of its own, so that teams do not slow each other.
class alignas(64) Barrier {
 public:
  // Returns once `size` threads have called it. If it is cancelled before that, it throws.
  void wait(size_t size);

  // For a thread that has thrown, and so will never arrive.
  void cancel() { cancelled_ = true; }

 private:
  std::atomic<size_t> arrived_{0}, round_{0};
  std::atomic<bool> cancelled_{false};
};

// One thread's place among those that work together.
struct Team {
  size_t rank = 0;
  size_t size = 1;
  Barrier* barrier = nullptr;

  // Returns once every thread of the team has called it.
  void wait() const {
    if (size > 1) barrier->wait(size);
  }
};

// Uses the OpenMP runtime that an already loaded library calls. Without one, all work takes one
// thread.
bool adopt_thread_pool(const char* library);

// False before one is adopted, and in a forked child.
bool has_thread_pool();

// While it lives, this thread and the work that it shares out treat denormal numbers as zero. An
// x86 processor takes a hundred times as long over them. Elsewhere it does nothing.
class FlushingDenormals {
 public:
  explicit FlushingDenormals(bool on = true);
  FlushingDenormals(const FlushingDenormals&) = delete;
  ~FlushingDenormals();

 private:
  const bool acts_;
};

// Calls `work` on up to `threads` threads. If one throws, the others stop at the team's barrier,
// and the first exception is rethrown here.
void in_parallel(size_t threads, const std::function<void(Team)>& work);

}  // namespace matrl
