// Parallel work on torch's own OpenMP threads.
//
// torch's threads keep spinning for a while after each operation, so a second pool would compete
// with them for the cores. The module links to no OpenMP runtime: it looks torch's up at run time.
#pragma once

#include <cstddef>
#include <functional>

namespace matrl {

// One thread's place among those that work together.
struct Team {
  size_t rank = 0;
  size_t size = 1;

  // Returns once every thread of the team has called it.
  void wait() const;
};

// Uses the OpenMP runtime of an already loaded library. Without one, all work takes one thread.
bool adopt_thread_pool(const char* library);

// Calls `work` on up to `threads` threads. The first exception is rethrown here.
void in_parallel(size_t threads, const std::function<void(Team)>& work);

}  // namespace matrl
