// The opcodes that move values: between registers and memory, or among the lanes of a warp.
#pragma once

#include <algorithm>
#include <functional>

#include "memory.h"
#include "table.h"

// An address is the sum of an instruction's first two inputs. In shared memory it has 32 bits.
template <bool kGlobal>
u64 address(const Instruction& instruction, const Warp& warp, int lane) {
  using Address = std::conditional_t<kGlobal, u64, u32>;
  return Address(warp[instruction.in[0]].get<Address>(lane) +
                 warp[instruction.in[1]].get<Address>(lane));
}

// A value that is narrower than its register is extended.
template <class T>
void set_output(const Instruction& instruction, Register& out, int lane, T value) {
  if constexpr (std::is_integral_v<T>) {
    if (instruction.wide) return out.set(lane, s64(value));
  }
  out.set(lane, value);
}

template <class T, bool kGlobal>
void load(const Instruction& instruction, Warp& warp, Lanes active) {
  Memory& memory = kGlobal ? *warp.global : *warp.shared;
  const int count = instruction.out.size();
  for_each_lane(active, [&](int lane) {
    T values[4];
    memory.load(warp, address<kGlobal>(instruction, warp, lane), count * sizeof(T), values);
    for (int k = 0; k < count; ++k) {
      set_output(instruction, warp[instruction.out[k]], lane, values[k]);
    }
  });
}

template <class T, bool kGlobal>
void store(const Instruction& instruction, Warp& warp, Lanes active) {
  Memory& memory = kGlobal ? *warp.global : *warp.shared;
  const int count = instruction.in.size() - 2;
  for_each_lane(active, [&](int lane) {
    T values[4];
    for (int k = 0; k < count; ++k) values[k] = warp[instruction.in[2 + k]].get<T>(lane);
    memory.store(warp, address<kGlobal>(instruction, warp, lane), count * sizeof(T), values);
  });
}

template <class T>
void load_parameter(const Instruction& instruction, Warp& warp, Lanes active) {
  for_each_lane(active, [&](int lane) {
    const T value = warp[instruction.in[0]].get<T>(lane);
    set_output(instruction, warp[instruction.out[0]], lane, value);
  });
}

template <class T>
void define_memory(Table& table) {
  table["ld.param" + suffix<T>()] = {load_parameter<T>, Flow::kPlain};
  table["ld.global" + suffix<T>()] = {load<T, true>, Flow::kPlain};
  table["ld.shared" + suffix<T>()] = {load<T, false>, Flow::kPlain};
  table["st.global" + suffix<T>()] = {store<T, true>, Flow::kPlain};
  table["st.shared" + suffix<T>()] = {store<T, false>, Flow::kPlain};
}

// ldmatrix and stmatrix move 8 × 8 matrices of 16-bit entries. Lane 8k + r gives the address of
// row r of matrix k, and each lane holds two neighbouring entries, or for .trans two in a column.
template <bool kTransposed, class Action>
void for_each_entry(const Instruction& instruction, Warp& warp, int matrices, Action action) {
  u32 rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = address<false>(instruction, warp, lane);
  for (int k = 0; k < matrices; ++k) {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (rows[8 * k + lane / 4] % 16) throw Fault{"misaligned"};
      if constexpr (kTransposed) {
        for (int half : {0, 1}) {
          action(k, lane, rows[8 * k + lane % 4 * 2 + half] + lane / 4 * 2, 2 * half, 2);
        }
      } else {
        action(k, lane, rows[8 * k + lane / 4] + lane % 4 * 4, 0, 4);
      }
    }
  }
}

template <bool kTransposed>
void load_matrices(const Instruction& instruction, Warp& warp, Lanes) {
  auto move = [&](int k, int lane, u32 place, int byte, int size) {
    u8* held = reinterpret_cast<u8*>(&warp[instruction.out[k]].low[lane]);
    warp.shared->load(warp, place, size, held + byte);
  };
  for_each_entry<kTransposed>(instruction, warp, instruction.out.size(), move);
}

template <bool kTransposed>
void store_matrices(const Instruction& instruction, Warp& warp, Lanes) {
  auto move = [&](int k, int lane, u32 place, int byte, int size) {
    const u8* held = reinterpret_cast<u8*>(&warp[instruction.in[2 + k]].low[lane]);
    warp.shared->store(warp, place, size, held + byte);
  };
  for_each_entry<kTransposed>(instruction, warp, instruction.in.size() - 2, move);
}

// Each lane takes the value of the lane that Source names. Triton shuffles over whole warps only.
template <class Source>
Opcode shuffle(Source) {
  return {[](const Instruction& instruction, Warp& warp, Lanes active) {
            const Register &values = warp[instruction.in[0]], &by = warp[instruction.in[1]];
            u32 taken[kLanes];
            for (int lane = 0; lane < kLanes; ++lane) {
              const u32 source = Source()(lane, by.low[lane] % kLanes);
              taken[lane] = values.low[source < kLanes ? source : lane];
            }
            Register& out = warp[instruction.out[0]];
            for (int lane = 0; lane < kLanes; ++lane) {
              out.low[lane] = active >> lane & 1 ? taken[lane] : out.low[lane];
            }
          },
          Flow::kCollective};
}

template <class T, class Combine>
Opcode reduction(Combine) {
  return {[](const Instruction& instruction, Warp& warp, Lanes active) {
            if (!active) return;
            const Register& values = warp[instruction.in[0]];
            T result = values.get<T>(std::countr_zero(active));
            for_each_lane(active & (active - 1),
                          [&](int lane) { result = Combine()(result, values.get<T>(lane)); });
            for_each_lane(active, [&](int lane) { warp[instruction.out[0]].set(lane, result); });
          },
          Flow::kCollective};
}

template <class T>
void define_reductions(Table& table) {
  table["redux.add" + suffix<T>()] = reduction<T>(std::plus<T>());
  table["redux.or" + suffix<T>()] = reduction<T>(std::bit_or<T>());
  table["redux.min" + suffix<T>()] = reduction<T>([](T a, T b) { return std::min(a, b); });
  table["redux.max" + suffix<T>()] = reduction<T>([](T a, T b) { return std::max(a, b); });
}

inline void ballot(const Instruction& instruction, Warp& warp, Lanes active) {
  const Lanes votes = warp[instruction.in[0]].true_lanes() & active;
  for_each_lane(active, [&](int lane) { warp[instruction.out[0]].set(lane, votes); });
}

// D = AB + C in float64, with A of M × K. The operands come in pieces, one register each: 8 × 4 of
// A, down and then across; 4 × 8 of B; and a lane's two neighbours in each 8 × 8 of C and D.
template <int M, int K>
void multiply(const Instruction& instruction, Warp& warp, Lanes) {
  const int *A = instruction.in.data(), *B = A + M / 8 * K / 4, *C = B + K / 4;
  f64 D[M / 4][kLanes];
  for (int piece = 0; piece < M / 4; ++piece) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const int row = lane / 4, column = lane % 4 * 2 + piece % 2;
      f64 sum = warp[C[piece]].get<f64>(lane);
      for (int k = 0; k < K; ++k) {
        const f64 left = warp[A[k / 4 * (M / 8) + piece / 2]].template get<f64>(4 * row + k % 4);
        sum = std::fma(left, warp[B[k / 4]].template get<f64>(4 * column + k % 4), sum);
      }
      D[piece][lane] = sum;
    }
  }
  for (int piece = 0; piece < M / 4; ++piece) {
    Register& out = warp[instruction.out[piece]];
    for (int lane = 0; lane < kLanes; ++lane) out.set(lane, D[piece][lane]);
  }
}

inline void define_transfers(Table& table) {
  [&]<class... T>(T...) { (define_memory<T>(table), ...); }(s8(), u8(), s16(), u16(), s32(), u32(),
                                                            s64(), u64(), f32(), f64());
  table["ldmatrix.m8n8.shared.u16"] = {load_matrices<false>, Flow::kCollective};
  table["ldmatrix.m8n8.trans.shared.u16"] = {load_matrices<true>, Flow::kCollective};
  table["stmatrix.m8n8.shared.u16"] = {store_matrices<false>, Flow::kCollective};
  table["stmatrix.m8n8.trans.shared.u16"] = {store_matrices<true>, Flow::kCollective};
  table["shfl.bfly.u32"] = shuffle([](u32 lane, u32 by) { return lane ^ by; });
  table["shfl.up.u32"] = shuffle([](u32 lane, u32 by) { return lane - by; });
  table["shfl.idx.u32"] = shuffle([](u32, u32 source) { return source; });
  table["vote.ballot.u32"] = {ballot, Flow::kCollective};
  define_reductions<s32>(table);
  define_reductions<u32>(table);
  table["mma.m8n8k4.row.col.f64.f64.f64.f64"] = {multiply<8, 4>, Flow::kCollective};
  table["mma.m16n8k16.row.col.f64.f64.f64.f64"] = {multiply<16, 16>, Flow::kCollective};
}
