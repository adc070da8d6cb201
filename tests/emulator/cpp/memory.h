// Memory that checks each access: its bounds, its alignment, and whether it is part of a race.
//
// Time is counted in epochs. A new one begins with each program and at each barrier. Two accesses
// to a word race if one changes it, and they are by different warps in one epoch or by different
// programs in one launch. So a race is found whichever of the two the emulator runs first.
#pragma once

#include <cstdlib>
#include <cstring>
#include <memory>

#include "warp.h"

struct Clock {
  u32 now = 0, program_began = 0, launch_began = 0;
};

// A range of addresses that a kernel may touch, and where its bytes are on the host.
struct Region {
  u64 address, size;
  u8* bytes;
};

class Memory {
 public:
  explicit Memory(const Clock& clock) : clock_(clock) {}

  // Accesses from before the launch began are ignored, so the histories are never cleared.
  void map(std::span<const Region> regions) {
    mapped_.clear();
    size_t needed = 0;
    for (const Region& region : regions) {
      mapped_.push_back({region, needed, region.size / 4 + 1});
      needed += 4 * mapped_.back().words;
    }
    if (needed > capacity_) {
      histories_.reset(static_cast<History*>(std::calloc(capacity_ = needed, sizeof(History))));
    }
    if (needed && !histories_) capacity_ = 0, throw Fault{"the tensors are too large to emulate"};
    latest_ = {};
  }

  // Shared memory is a program's own, so it has no history from an earlier program.
  void forget_earlier_programs() { private_since_ = clock_.program_began; }

  void load(const Warp& warp, u64 address, int size, void* into) {
    const u64 offset = locate(address, size);
    for (int at = 0; at < size; at += 4) note_read(history(offset + at), 1u << warp.index);
    std::memcpy(into, latest_.bytes + offset, size);
  }

  void store(const Warp& warp, u64 address, int size, const void* from) {
    const u64 offset = locate(address, size);
    for (int at = 0; at < size; at += 4) {
      const bool changes = std::memcmp(latest_.bytes + offset + at,
                                       static_cast<const u8*>(from) + at, size < 4 ? size : 4);
      note_write(history(offset + at), 1u << warp.index, changes);
    }
    std::memcpy(latest_.bytes + offset, from, size);
  }

 private:
  struct History {
    u32 written, writers;  // The epoch of the last change, and the warps that stored that value.
    u32 read, readers;     // The epoch of the last read, and the warps that read in it.
    u32 first_read;        // The epoch of the first read in this launch.
  };
  struct Mapped : Region {
    size_t first_history, words;
  };

  u64 locate(u64 address, int size) {
    if (address - latest_.address >= latest_.size) {
      for (const Mapped& region : mapped_) {
        if (address - region.address < region.size) latest_ = region;
      }
    }
    const u64 offset = address - latest_.address;
    if (offset >= latest_.size || offset + size > latest_.size) throw Fault{"out of bounds"};
    if (address & (size - 1)) throw Fault{"misaligned"};
    return offset;
  }

  // Each byte has a history, but those of the aligned words lie together, to stay in the cache.
  History& history(u64 offset) {
    return histories_[latest_.first_history + offset / 4 + offset % 4 * latest_.words];
  }

  bool is_another_programs(u32 epoch) const {
    return epoch < clock_.program_began && epoch >= clock_.launch_began && epoch >= private_since_;
  }

  void note_read(History& word, u32 warp) {
    if (word.written == clock_.now && !(word.writers & warp)) {
      throw Fault{"race between warps: a read after a write"};
    }
    if (is_another_programs(word.written)) throw Fault{"race between programs: a read and a write"};
    word.readers = (word.read == clock_.now ? word.readers : 0) | warp;
    word.read = clock_.now;
    if (word.first_read < clock_.launch_began) word.first_read = clock_.now;
  }

  // Triton lets several warps store the same value, which is harmless in any order.
  void note_write(History& word, u32 warp, bool changes) {
    if (!changes) {
      if (word.written == clock_.now) word.writers |= warp;
      return;
    }
    if (word.read == clock_.now && (word.readers & ~warp)) {
      throw Fault{"race between warps: a write after a read"};
    }
    if (word.written == clock_.now && (word.writers & ~warp)) {
      throw Fault{"race between warps: two writes"};
    }
    if (is_another_programs(word.first_read)) {
      throw Fault{"race between programs: a read and a write"};
    }
    if (is_another_programs(word.written)) throw Fault{"race between programs: two writes"};
    word.written = clock_.now;
    word.writers = warp;
  }

  const Clock& clock_;
  std::vector<Mapped> mapped_;
  Mapped latest_{};
  std::unique_ptr<History[], decltype([](void* block) { std::free(block); })> histories_;
  size_t capacity_ = 0;
  u32 private_since_ = 0;
};
