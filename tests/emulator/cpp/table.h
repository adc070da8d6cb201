// The table of opcodes, and the means to define one by what it does in a single lane.
#pragma once

#include <cmath>
#include <map>
#include <string>
#include <utility>

#include "warp.h"

// A name here has lost the modifiers that change nothing on the CPU, and ends in ".ftz" if it
// flushes subnormal numbers: see ptx.py.
using Table = std::map<std::string, Opcode>;

template <bool kFlush, class T>
T flushed(T value) {
  if constexpr (kFlush && std::is_same_v<T, f32>) {
    return std::abs(value) < 0x1p-126f ? std::copysign(0.0f, value) : value;
  }
  return value;
}

// Every lane is computed, and only the active ones are kept, so that both loops are vectorised.
template <class Formula, bool kFlush, class Out, class... In, size_t... k>
void apply(const Instruction& instruction, Warp& warp, Lanes active, std::index_sequence<k...>) {
  const Register* in[] = {&warp[instruction.in[k]]...};
  Out results[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    results[lane] = flushed<kFlush>(Formula()(flushed<kFlush>(in[k]->template get<In>(lane))...));
  }
  Register& out = warp[instruction.out[0]];
  if (active == kAllLanes) {
    for (int lane = 0; lane < kLanes; ++lane) out.set(lane, results[lane]);
  } else {
    for_each_lane(active, [&](int lane) { out.set(lane, results[lane]); });
  }
}

template <bool kFlush, class Formula, class Out, class... In>
Opcode lanewise(Out (Formula::*)(In...) const) {
  return {[](const Instruction& instruction, Warp& warp, Lanes active) {
            if (instruction.in.size() != sizeof...(In) || instruction.out.size() != 1) {
              throw Fault{"an unknown form of a known opcode"};
            }
            apply<Formula, kFlush, Out, In...>(instruction, warp, active,
                                               std::index_sequence_for<In...>());
          },
          Flow::kPlain};
}

// The formula's signature gives the types of the operands. A predicate is a u32 that is 0 or 1.
template <class Formula>
void define(Table& table, const std::string& name, Formula) {
  table[name] = lanewise<false>(&Formula::operator());
  if (name.find("f32") != name.npos) table[name + ".ftz"] = lanewise<true>(&Formula::operator());
}

template <class T>
std::string suffix() {
  const char* kind = std::is_floating_point_v<T> ? ".f" : std::is_signed_v<T> ? ".s" : ".u";
  return kind + std::to_string(8 * sizeof(T));
}
