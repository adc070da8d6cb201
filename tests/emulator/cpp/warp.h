// A warp's registers, and the form of a decoded instruction.
#pragma once

#include <bit>
#include <cstdint>
#include <span>
#include <type_traits>
#include <vector>

// The types have their names in PTX.
using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;
using f64 = double;

constexpr int kLanes = 32;
using Lanes = u32;  // A set of lanes, one bit for each.
constexpr Lanes kAllLanes = ~Lanes(0);

// Thrown by whatever a GPU would trap on, or would get wrong silently.
struct Fault {
  const char* what;
};

// One register in every lane. The halves are apart, so that 32-bit arithmetic is vectorised.
struct alignas(64) Register {
  u32 low[kLanes], high[kLanes];

  template <class T>
  T get(int lane) const {
    if constexpr (sizeof(T) == 8) return std::bit_cast<T>(u64(high[lane]) << 32 | low[lane]);
    if constexpr (sizeof(T) == 4) return std::bit_cast<T>(low[lane]);
    if constexpr (sizeof(T) < 4) return T(low[lane]);
  }

  template <class T>
  void set(int lane, T value) {
    if constexpr (sizeof(T) == 8) {
      low[lane] = u32(std::bit_cast<u64>(value));
      high[lane] = u32(std::bit_cast<u64>(value) >> 32);
    }
    if constexpr (sizeof(T) == 4) low[lane] = std::bit_cast<u32>(value);
    if constexpr (sizeof(T) < 4) low[lane] = u32(value);
  }

  Lanes true_lanes() const {
    Lanes lanes = 0;
    for (int lane = 0; lane < kLanes; ++lane) lanes |= (low[lane] & 1) << lane;
    return lanes;
  }
};

// Lanes that have taken the same branches, and their next instruction.
struct Path {
  int next;
  Lanes lanes;
};

class Memory;

struct Warp {
  int index;
  Register* registers;
  Memory* global;
  Memory* shared;
  std::vector<Path> paths;  // Empty once every lane has returned.

  Register& operator[](int number) const { return registers[number]; }
};

struct Instruction;
using Execute = void (*)(const Instruction&, Warp&, Lanes);

// A collective instruction, like a barrier, waits until all the warp's lanes have reached it.
enum class Flow { kPlain, kCollective, kBranch, kBarrier, kReturn };

struct Opcode {
  Execute execute;
  Flow flow;
};

// Constants and parameters are held in registers too, so every operand is a register's number.
struct Instruction : Opcode {
  int guard;  // The predicate that chooses the lanes, or −1 for all of them.
  bool negated;
  bool wide;   // Whether the output registers have 64 bits.
  int target;  // Of a branch.
  std::span<const int> out, in;
};

template <class Action>
void for_each_lane(Lanes lanes, Action action) {
  for (; lanes; lanes &= lanes - 1) action(std::countr_zero(lanes));
}
