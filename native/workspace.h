// Scratch memory, and the ways in which threads share out a batch.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "threads.h"

namespace matrl {

class Arena;

// Hands out blocks that are aligned for any vector. The threads of a team each have their own
// Workspace on one arena. They make the same requests in the same order, and so get the same
// blocks.
class Workspace {
 public:
  Workspace(Arena& arena, Team members) : team(members), arena_(arena) {}

  void* take(size_t bytes);
  void give_back(const void* data);

  const Team team;

 private:
  struct Block {
    void* data;
    size_t bytes;
    bool taken;
  };
  Arena& arena_;
  std::vector<Block> blocks_;
};

// An uninitialised array that returns to its workspace at the end of its scope.
template <class T>
class Scratch {
 public:
  Scratch() = default;
  Scratch(Workspace& owner, size_t count)
      : owner_(&owner), data_(static_cast<T*>(owner.take(count * sizeof(T)))) {}
  Scratch(Scratch&& other) noexcept { *this = std::move(other); }
  Scratch& operator=(Scratch&& other) noexcept {
    std::swap(owner_, other.owner_);
    std::swap(data_, other.data_);
    return *this;
  }
  ~Scratch() {
    if (owner_) owner_->give_back(data_);
  }

  T* data() const { return data_; }
  T& operator[](size_t index) const { return data_[index]; }

 private:
  Workspace* owner_ = nullptr;
  T* data_ = nullptr;
};

// Does the items from `begin` up to `end`.
using Task = std::function<void(Workspace&, size_t begin, size_t end)>;

// Each item goes to one thread. `cycles` is a rough cost of one item.
void share_items(size_t count, double cycles, size_t threads, const Task& task);

// The same for long items that shrink from first to last. A thread takes one at a time.
void share_in_turn(size_t count, size_t threads,
                   const std::function<void(Workspace&, size_t item)>& task);

// The same for matrices of a given size, but a team works on each one where that is faster.
void share_matrices(size_t count, size_t size, double cycles, size_t threads, const Task& task);

// All threads run the task as one team.
void together(size_t threads, const std::function<void(Workspace&)>& task);

// Runs on the calling thread. The task may itself share work out.
void alone(const std::function<void(Workspace&)>& task);

// Asks for large pages under memory that is about to be written. Filling it in small ones takes
// three times as long. It has an effect only on Linux.
void prefer_large_pages(void* data, size_t bytes);

// The most scratch memory that was in use at once since the last call.
size_t take_peak_scratch_bytes();

}  // namespace matrl
