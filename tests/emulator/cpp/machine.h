// Runs a kernel: one program at a time, and within it each warp in turn up to the next barrier.
#pragma once

#include <algorithm>
#include <climits>

#include "memory.h"

// The first registers are the special ones, in the order of ptx.SPECIAL. Then come the kernel's
// parameters and its constants.
enum Special { kThread, kLane, kProgram, kGrid = kProgram + 3, kSpecials = kGrid + 3 };

struct Kernel {
  std::vector<Instruction> code;
  std::span<const int> parameter_sizes;
  std::span<const u64> constants;
  int registers;
  s64* executed;  // For each instruction, how often any warp has run it.
};

struct Launch {
  u32 grid[3];
  int warps, shared_bytes;
  void** parameters;
  std::span<const Region> tensors;
};

struct Report {
  const char* fault;
  s64 instruction, program;  // Where the fault is.
  s64 executed;              // Instructions, summed over all warps.
  s64 longest;               // Those of a mean warp in the longest program.
};

class Machine {
 public:
  // A program that runs more instructions than this is taken to be in an endless loop.
  s64 most_instructions;

  Report run(const Kernel& kernel, const Launch& launch) {
    report_ = {};
    try {
      prepare(kernel, launch);
      const s64 programs = s64(launch.grid[0]) * launch.grid[1] * launch.grid[2];
      for (; report_.program < programs; ++report_.program) run_program(kernel, launch);
    } catch (const Fault& fault) {
      report_.fault = fault.what;
    }
    return report_;
  }

 private:
  static void fill(Register& target, u64 value) {
    for (int lane = 0; lane < kLanes; ++lane) target.set(lane, value);
  }

  void prepare(const Kernel& kernel, const Launch& launch) {
    if (clock_.now > INT_MAX) throw Fault{"the emulator has run out of epochs: start it afresh"};
    clock_.launch_began = ++clock_.now;
    shared_bytes_.resize(launch.shared_bytes);
    const Region all_shared{0, shared_bytes_.size(), shared_bytes_.data()};
    shared_.map({&all_shared, 1});
    global_.map(launch.tensors);
    registers_.resize(std::max(registers_.size(), size_t(launch.warps) * kernel.registers));
    warps_.clear();
    for (int index = 0; index < launch.warps; ++index) {
      Register* own = &registers_[size_t(index) * kernel.registers];
      warps_.push_back({index, own, &global_, &shared_, {}});
      for (int lane = 0; lane < kLanes; ++lane) {
        own[kThread].set(lane, index * kLanes + lane);
        own[kLane].set(lane, lane);
      }
      for (int axis = 0; axis < 3; ++axis) fill(own[kGrid + axis], launch.grid[axis]);
      Register* next = own + kSpecials;
      for (size_t k = 0; k < kernel.parameter_sizes.size(); ++k) {
        u64 value = 0;
        std::memcpy(&value, launch.parameters[k], kernel.parameter_sizes[k]);
        fill(*next++, value);
      }
      for (u64 value : kernel.constants) fill(*next++, value);
    }
  }

  void run_program(const Kernel& kernel, const Launch& launch) {
    clock_.program_began = ++clock_.now;
    shared_.forget_earlier_programs();
    std::ranges::fill(shared_bytes_, 0xff);  // Whatever was never written reads as NaN.
    const s64 before = report_.executed;
    limit_ = before + most_instructions;
    for (Warp& warp : warps_) {
      warp.paths = {{0, kAllLanes}};
      s64 rest = report_.program;
      for (int axis = 0; axis < 3; rest /= launch.grid[axis++]) {
        fill(warp[kProgram + axis], rest % launch.grid[axis]);
      }
    }
    for (bool waiting = true; waiting; ++clock_.now) {
      waiting = false;
      for (Warp& warp : warps_) waiting |= run_to_barrier(kernel, warp);
    }
    report_.longest = std::max(report_.longest, (report_.executed - before) / launch.warps);
  }

  // Returns false if the warp ends instead.
  bool run_to_barrier(const Kernel& kernel, Warp& warp) {
    while (!warp.paths.empty()) {
      if (report_.executed > limit_) throw Fault{"an endless loop"};
      if (follow(kernel, warp, take_path(kernel, warp)) == Flow::kBarrier) return true;
    }
    return false;
  }

  static bool needs_all_lanes(const Instruction& instruction) {
    return instruction.flow == Flow::kCollective || instruction.flow == Flow::kBarrier;
  }

  // Paths are kept in the order of the code. The earliest runs first, and so catches the others up.
  static Path take_path(const Kernel& kernel, Warp& warp) {
    const auto found = std::ranges::find_if(warp.paths, [&](const Path& path) {
      return warp.paths.size() == 1 || !needs_all_lanes(kernel.code[path.next]);
    });
    if (found == warp.paths.end()) throw Fault{"deadlock: lanes wait in different places"};
    const Path path = *found;
    warp.paths.erase(found);
    return path;
  }

  static void add_path(Warp& warp, Path path) {
    if (!path.lanes) return;
    const auto place = std::ranges::lower_bound(warp.paths, path.next, {}, &Path::next);
    if (place != warp.paths.end() && place->next == path.next) {
      place->lanes |= path.lanes;
    } else {
      warp.paths.insert(place, path);
    }
  }

  // Runs a path until it branches, ends, passes a barrier, meets another path or must wait for one.
  Flow follow(const Kernel& kernel, Warp& warp, Path path) {
    const auto ahead = std::ranges::upper_bound(warp.paths, path.next, {}, &Path::next);
    const int meeting = ahead == warp.paths.end() ? -1 : ahead->next;
    const bool diverged = !warp.paths.empty();
    while (path.next != meeting && !(diverged && needs_all_lanes(kernel.code[path.next]))) {
      report_.instruction = path.next;
      ++report_.executed, ++kernel.executed[path.next];
      const Instruction& instruction = kernel.code[path.next++];
      Lanes active = path.lanes;
      if (instruction.guard >= 0) {
        active &= warp[instruction.guard].true_lanes() ^ (instruction.negated ? kAllLanes : 0);
      }
      if (instruction.execute) {
        if (active) instruction.execute(instruction, warp, active);
        continue;
      }
      if (instruction.flow == Flow::kBranch) add_path(warp, {instruction.target, active});
      if (instruction.flow != Flow::kBarrier) path.lanes &= ~active;
      add_path(warp, path);
      return instruction.flow;
    }
    add_path(warp, path);
    return Flow::kPlain;
  }

  Clock clock_;
  Memory global_{clock_}, shared_{clock_};
  std::vector<u8> shared_bytes_;
  std::vector<Register> registers_;
  std::vector<Warp> warps_;
  Report report_;
  s64 limit_;
};
