#include "workspace.h"

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <new>
#include <optional>
#include <utility>

#include "work_plan.h"

namespace matrl {
namespace {

constexpr size_t kAlignment = 64;
// Fresh pages cost more than a small kernel, so each thread keeps this much between calls.
// The address sanitizer sees the ends of a block only if it is an allocation of its own.
#ifdef MATRL_SANITIZE
constexpr size_t kMostKeptBytes = 0;
#else
constexpr size_t kMostKeptBytes = 8 << 20;
#endif
// Below this much work, waking the other threads costs more than they save.
constexpr double kLeastParallelCycles = 6e4;
// A thread claims at least this much work at a time, so that the shared counter is seldom
// contended.
constexpr double kLeastClaimCycles = 2e4;
// It claims this fraction of its fair share of what is left, so that all finish together even if
// one starts late.
constexpr size_t kClaimsPerShare = 3;

struct Free {
  void operator()(char* data) const { ::operator delete(data, std::align_val_t{kAlignment}); }
};
using Memory = std::unique_ptr<char, Free>;

Memory allocate(size_t bytes) {
  return Memory(static_cast<char*>(::operator new(bytes, std::align_val_t{kAlignment})));
}

struct Kept {
  Memory memory;
  size_t bytes = 0;
  size_t wanted = 0;
};
thread_local Kept kept;

std::atomic<size_t> bytes_in_use{0}, peak_bytes{0};

}  // namespace

// The memory of one call. It is cut from what the creating thread has kept, while that lasts.
class Arena {
 public:
  // It holds that memory for its lifetime, so an arena made meanwhile gets other memory.
  Arena() : kept_(std::exchange(kept, Kept{})) {
    if (kept_.wanted <= kept_.bytes) return;
    const size_t wanted = kept_.wanted;
    kept_ = Kept{};
    kept_ = Kept{allocate(wanted), wanted, wanted};
  }

  ~Arena() {
    if (used_ <= kMostKeptBytes) kept_.wanted = used_;
    kept = std::move(kept_);
    bytes_in_use -= used_;
  }

  // The first thread to ask for a block allocates it.
  void* block(size_t index, size_t bytes) {
    std::lock_guard<std::mutex> lock(mutex_);
    if (index < blocks_.size()) return blocks_[index];
    // The gap keeps blocks of equal size from falling on the same cache sets.
    const size_t span = (bytes / kAlignment + 3) * kAlignment;
    if (used_ + span <= kept_.bytes) {
      blocks_.push_back(kept_.memory.get() + used_);
    } else {
      extra_.push_back(allocate(bytes));
      blocks_.push_back(extra_.back().get());
    }
    used_ += span;
    const size_t now = bytes_in_use += span;
    if (now > peak_bytes) peak_bytes = now;
    return blocks_.back();
  }

 private:
  Kept kept_;
  std::mutex mutex_;
  std::vector<char*> blocks_;
  std::vector<Memory> extra_;
  size_t used_ = 0;
};

void* Workspace::take(size_t bytes) {
  for (Block& block : blocks_) {
    if (!block.taken && block.bytes == bytes) {
      block.taken = true;
      return block.data;
    }
  }
  blocks_.push_back({arena_.block(blocks_.size(), bytes), bytes, true});
  return blocks_.back().data;
}

void Workspace::give_back(const void* data) {
  for (Block& block : blocks_) {
    if (block.data == data) block.taken = false;
  }
}

void share_items(size_t count, double cycles, size_t threads, const Task& task) {
  const size_t least = static_cast<size_t>(kLeastClaimCycles / (cycles + 1)) + 1;
  const bool alone = count < 2 || cycles * static_cast<double>(count) < kLeastParallelCycles;
  std::atomic<size_t> next{0};
  // All of the threads or one: OpenMP ends the threads that a smaller team leaves out.
  in_parallel(alone ? 1 : threads, [&](Team team) {
    Arena arena;
    Workspace workspace(arena, Team{});
    for (size_t begin = next; begin < count; begin = next) {
      const size_t claim = std::max(least, (count - begin) / (kClaimsPerShare * team.size));
      const size_t end = std::min(count, begin + claim);
      if (next.compare_exchange_weak(begin, end)) task(workspace, begin, end);
    }
  });
}

void share_in_turn(size_t count, size_t threads,
                   const std::function<void(Workspace&, size_t item)>& task) {
  std::atomic<size_t> next{0};
  in_parallel(threads, [&](Team) {
    alone([&](Workspace& workspace) {
      for (size_t item; (item = next++) < count;) task(workspace, item);
    });
  });
}

void together(size_t threads, const std::function<void(Workspace&)>& task) {
  Arena arena;
  in_parallel(threads, [&](Team team) {
    Workspace workspace(arena, team);
    task(workspace);
  });
}

void alone(const std::function<void(Workspace&)>& task) { together(1, task); }

void share_matrices(size_t count, size_t size, double cycles, size_t threads, const Task& task) {
  if (WorkPlan::of(count, size, threads).team_size == 1) {
    return share_items(count, cycles, threads, task);
  }
  // These outlive the threads, since a team's other members may still be at work when one throws.
  struct Shared {
    Barrier barrier;
    std::optional<Arena> arena;
  };
  std::vector<Shared> teams(threads);
  in_parallel(threads, [&](Team all) {
    // OpenMP may start fewer threads than were asked for.
    const WorkPlan plan = WorkPlan::of(count, size, all.size);
    const size_t index = all.rank / plan.team_size;
    if (index >= plan.teams) return;
    Shared& shared = teams[index];
    const Team team{all.rank % plan.team_size, plan.team_size, &shared.barrier};
    try {
      // The first thread lends the memory that it has kept, and takes it back at the end.
      if (team.rank == 0) shared.arena.emplace();
      team.wait();
      Workspace workspace(*shared.arena, team);
      task(workspace, plan.first_member(index), plan.first_member(index + 1));
      team.wait();
      if (team.rank == 0) shared.arena.reset();
    } catch (...) {
      shared.barrier.cancel();
      throw;
    }
  });
}

void prefer_large_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kLargePage = 2 << 20;
  const size_t skipped = -reinterpret_cast<uintptr_t>(data) % kLargePage;
  if (bytes < skipped + kLargePage) return;
  madvise(static_cast<char*>(data) + skipped, (bytes - skipped) / kLargePage * kLargePage,
          MADV_HUGEPAGE);
#endif
}

size_t take_peak_scratch_bytes() { return peak_bytes.exchange(0); }

}  // namespace matrl
