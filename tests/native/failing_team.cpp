// One thread of a team runs out of memory, and the call must throw instead of waiting for ever.
#include <new>
#include <thread>
#include <vector>

#include "workspace.h"

namespace {
thread_local int own_rank = 0, own_size = 1;
}

// The three OpenMP entry points that the kernels use, on plain threads.
extern "C" {
int omp_get_thread_num() { return own_rank; }
int omp_get_num_threads() { return own_size; }
void GOMP_parallel(void (*work)(void*), void* data, unsigned size, unsigned) {
  std::vector<std::thread> threads;
  for (unsigned rank = 0; rank < size; ++rank) {
    threads.emplace_back([=] {
      own_rank = static_cast<int>(rank);
      own_size = static_cast<int>(size);
      work(data);
    });
  }
  for (std::thread& thread : threads) thread.join();
}
}

int main() {
  using namespace matrl;
  if (!adopt_thread_pool(nullptr)) return 1;
  for (size_t failing = 0; failing < 3; ++failing) {
    const auto task = [&](Workspace& workspace) {
      if (workspace.team.rank == failing) throw std::bad_alloc();
      workspace.team.wait();
    };
    int caught = 0;
    try {
      together(3, task);
    } catch (const std::bad_alloc&) {
      ++caught;
    }
    try {
      share_matrices(2, 1000, 1e9, 6, [&](Workspace& own, size_t, size_t) { task(own); });
    } catch (const std::bad_alloc&) {
      ++caught;
    }
    if (caught != 2) return 2;
  }
}
