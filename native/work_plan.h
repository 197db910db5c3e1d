// How a batch of matrices is shared out among threads. No result depends on it.
#pragma once

#include <algorithm>
#include <cstddef>

namespace matrl {

// Each team takes a run of whole matrices, and its threads split the rows of each between them.
struct WorkPlan {
  // From this size, a product is long enough for threads to meet after each one.
  static constexpr size_t kLeastSharedSize = 96;
  // From this size, one matrix's values outgrow a core's own cache.
  static constexpr size_t kCachedSize = 400;
  // Rows are dealt out in blocks of up to this many.
  static constexpr size_t kBlockRows = 16;
  // A team loses this share of one thread's time on a matrix, to meeting and to reading each
  // other's rows. It loses the time of one block besides.
  static constexpr double kTeamOverhead = 0.1;

  size_t count, teams, team_size;

  // The plan that finishes first, by an estimate. Of two that tie, it has the smaller teams.
  static WorkPlan of(size_t count, size_t size, size_t threads) {
    threads = std::max<size_t>(threads, 1);
    const size_t most = size < kLeastSharedSize ? 1 : std::min(threads, blocks(size));
    const size_t least = std::min(most, size * size / (kCachedSize * kCachedSize) + 1);
    auto with = [&](size_t members) {
      return WorkPlan{count, std::clamp<size_t>(count, 1, threads / members), members};
    };
    WorkPlan best = with(least);
    for (size_t team_size = least + 1; team_size <= most; ++team_size) {
      if (with(team_size).time(size) < best.time(size)) best = with(team_size);
    }
    return best;
  }

  // A team's run ends where the next one's begins.
  size_t first_member(size_t team) const { return count * team / teams; }

 private:
  static size_t quotient_up(size_t top, size_t bottom) { return (top + bottom - 1) / bottom; }
  static size_t blocks(size_t size) { return quotient_up(size, kBlockRows); }

  // In units of one thread's time on one block.
  double time(size_t size) const {
    const double own = static_cast<double>(quotient_up(blocks(size), team_size));
    const double lost = team_size == 1 ? 0 : kTeamOverhead * static_cast<double>(blocks(size)) + 1;
    return static_cast<double>(quotient_up(count, teams)) * (own + lost);
  }
};

}  // namespace matrl
