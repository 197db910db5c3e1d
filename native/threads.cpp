#include "threads.h"

#include <dlfcn.h>
#include <pthread.h>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#include <cfenv>
#include <exception>
#include <mutex>
#include <optional>
#include <thread>

namespace matrl {
namespace {

// The entry points that GCC compiles OpenMP to. LLVM's and Intel's runtimes export them too.
struct OpenMP {
  void (*parallel)(void (*)(void*), void*, unsigned threads, unsigned flags) = nullptr;
  int (*rank)() = nullptr;
  int (*size)() = nullptr;
} openmp;

// Finds the function that the library's own calls reach.
template <class Function>
bool find(void* library, const char* name, Function& function) {
  void* found = dlsym(library, name);
#ifndef __APPLE__
  // The loader tries the global scope before a library's dependencies, so a preloaded runtime
  // replaces the one that torch ships. macOS binds each symbol to a named library instead.
  if (void* global = found ? dlsym(RTLD_DEFAULT, name) : nullptr) found = global;
#endif
  function = reinterpret_cast<Function>(found);
  return function != nullptr;
}

// The floating-point environment that this thread had, while a FlushingDenormals replaces it.
thread_local std::optional<std::fenv_t> callers_environment;

struct Cancelled {};

struct Region {
  const std::function<void(Team)>& work;
  Barrier barrier{};
  std::fenv_t environment{};
  std::mutex mutex{};
  std::exception_ptr error{};
};

void enter(void* data) {
  Region& region = *static_cast<Region*>(data);
  // The flushing of denormals is set for each thread, and must not depend on who gets a matrix.
  std::fenv_t own;
  std::fegetenv(&own);
  std::fesetenv(&region.environment);
  try {
    region.work(
        {static_cast<size_t>(openmp.rank()), static_cast<size_t>(openmp.size()), &region.barrier});
  } catch (const Cancelled&) {
    // The thread that cancelled has the cause.
    region.barrier.cancel();
  } catch (...) {
    region.barrier.cancel();
    std::lock_guard<std::mutex> lock(region.mutex);
    if (!region.error) region.error = std::current_exception();
  }
  std::fesetenv(&own);
}

}  // namespace

void Barrier::wait(size_t size) {
  // A few microseconds. OpenMP's own barrier spins for milliseconds, which is ruinous when two
  // threads share a core, as they often do just after one has been woken.
  constexpr int kSpinsBeforeYielding = 8192;
  const size_t round = round_;
  if (++arrived_ == size) {
    arrived_ = 0;
    ++round_;
    return;
  }
  for (int spins = 0; spins < kSpinsBeforeYielding && round_ == round;) ++spins;
  while (round_ == round) {
    if (cancelled_) throw Cancelled{};
    std::this_thread::yield();
  }
}

bool adopt_thread_pool(const char* library) {
  void* handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
  OpenMP found;
  if (!handle || !find(handle, "GOMP_parallel", found.parallel) ||
      !find(handle, "omp_get_thread_num", found.rank) ||
      !find(handle, "omp_get_num_threads", found.size)) {
    return false;
  }
  openmp = found;
  // A forked child has none of the pool's threads, and would wait for them for ever.
  pthread_atfork(nullptr, nullptr, [] { openmp.parallel = nullptr; });
  return true;
}

bool has_thread_pool() { return openmp.parallel != nullptr; }

FlushingDenormals::FlushingDenormals(bool on) : acts_(on && !callers_environment) {
  if (!acts_) return;
  std::fegetenv(&callers_environment.emplace());
#ifdef __SSE2__
  // The control register's bits for flush-to-zero and denormals-are-zero.
  _mm_setcsr(_mm_getcsr() | 0x8040);
#endif
}

FlushingDenormals::~FlushingDenormals() {
  if (!acts_) return;
  std::fesetenv(&*callers_environment);
  callers_environment.reset();
}

void in_parallel(size_t threads, const std::function<void(Team)>& work) {
  if (threads < 2 || !openmp.parallel) return work(Team{});
  Region region{work};
  std::fegetenv(&region.environment);
  // A worker that starts now inherits this thread's environment, and keeps it for good.
  if (callers_environment) std::fesetenv(&*callers_environment);
  openmp.parallel(enter, &region, static_cast<unsigned>(threads), 0);
  if (callers_environment) std::fesetenv(&region.environment);
  if (region.error) std::rethrow_exception(region.error);
}

}  // namespace matrl
