// The opcodes in which each lane works alone, on registers. NVIDIA's "PTX ISA" specifies them.
#pragma once

#include <algorithm>
#include <limits>

#include "table.h"

template <class T>
void define_common(Table& table) {
  const std::string t = suffix<T>();
  define(table, "mov" + t, [](T a) -> T { return a; });
  define(table, "selp" + t, [](T a, T b, u32 first) -> T { return first ? a : b; });
  define(table, "add" + t, [](T a, T b) -> T { return a + b; });
  define(table, "sub" + t, [](T a, T b) -> T { return a - b; });
  define(table, "neg" + t, [](T a) -> T { return -a; });
  define(table, "setp.eq" + t, [](T a, T b) -> u32 { return a == b; });
  define(table, "setp.ne" + t, [](T a, T b) -> u32 { return (a < b) | (a > b); });
  define(table, "setp.lt" + t, [](T a, T b) -> u32 { return a < b; });
  define(table, "setp.le" + t, [](T a, T b) -> u32 { return a <= b; });
  define(table, "setp.gt" + t, [](T a, T b) -> u32 { return a > b; });
  define(table, "setp.ge" + t, [](T a, T b) -> u32 { return a >= b; });
}

template <class T, class Wide>
void define_integer(Table& table) {
  constexpr u32 kBits = 8 * sizeof(T);
  const std::string t = suffix<T>();
  define_common<T>(table);
  define(table, "abs" + t, [](T a) -> T { return a < 0 ? -a : a; });
  define(table, "min" + t, [](T a, T b) -> T { return a < b ? a : b; });
  define(table, "max" + t, [](T a, T b) -> T { return a > b ? a : b; });
  define(table, "mul.lo" + t, [](T a, T b) -> T { return a * b; });
  define(table, "mul.hi" + t, [](T a, T b) -> T { return Wide(a) * b >> kBits; });
  define(table, "mad.lo" + t, [](T a, T b, T c) -> T { return a * b + c; });
  if constexpr (kBits < 64) {
    define(table, "mul.wide" + t, [](T a, T b) -> Wide { return Wide(a) * b; });
    define(table, "mad.wide" + t, [](T a, T b, Wide c) -> Wide { return Wide(a) * b + c; });
  }
  // Inactive lanes hold anything, and a wide division by a number other than zero cannot trap.
  define(table, "div" + t, [](T a, T b) -> T { return b ? Wide(a) / b : -1; });
  define(table, "rem" + t, [](T a, T b) -> T { return b ? Wide(a) % b : a; });
  define(table, "and" + t, [](T a, T b) -> T { return a & b; });
  define(table, "or" + t, [](T a, T b) -> T { return a | b; });
  define(table, "xor" + t, [](T a, T b) -> T { return a ^ b; });
  define(table, "not" + t, [](T a) -> T { return ~a; });
  define(table, "shl" + t, [](T a, u32 by) -> T { return by < kBits ? a << by : 0; });
  define(table, "shr" + t, [](T a, u32 by) -> T { return by < kBits ? a >> by : a < 0 ? -1 : 0; });
  define(table, "bfe" + t, [](T a, u32 first, u32 length) -> T {
    const u32 end = std::min(first + length, u32(kBits));
    return first < end ? T(a << (kBits - end)) >> (kBits - end + first) : 0;
  });
}

template <class T>
void define_float(Table& table) {
  const std::string t = suffix<T>();
  define_common<T>(table);
  define(table, "abs" + t, [](T a) -> T { return std::abs(a); });
  define(table, "mul" + t, [](T a, T b) -> T { return a * b; });
  define(table, "fma" + t, [](T a, T b, T c) -> T { return std::fma(a, b, c); });
  define(table, "div" + t, [](T a, T b) -> T { return a / b; });
  define(table, "rcp" + t, [](T a) -> T { return 1 / a; });
  define(table, "sqrt" + t, [](T a) -> T { return std::sqrt(a); });
  define(table, "copysign" + t, [](T sign, T a) -> T { return std::copysign(a, sign); });
  define(table, "min" + t, [](T a, T b) -> T { return (a < b) | (b != b) ? a : b; });
  define(table, "max" + t, [](T a, T b) -> T { return (a > b) | (b != b) ? a : b; });
  define(table, "min.NaN" + t, [](T a, T b) -> T { return (a < b) | (a != a) ? a : b; });
  define(table, "max.NaN" + t, [](T a, T b) -> T { return (a > b) | (a != a) ? a : b; });
  // These comparisons are true if either number is NaN.
  define(table, "setp.equ" + t, [](T a, T b) -> u32 { return !((a < b) | (a > b)); });
  define(table, "setp.neu" + t, [](T a, T b) -> u32 { return a != b; });
  define(table, "setp.ltu" + t, [](T a, T b) -> u32 { return !(a >= b); });
  define(table, "setp.leu" + t, [](T a, T b) -> u32 { return !(a > b); });
  define(table, "setp.gtu" + t, [](T a, T b) -> u32 { return !(a <= b); });
  define(table, "setp.geu" + t, [](T a, T b) -> u32 { return !(a < b); });
  define(table, "setp.nan" + t, [](T a, T b) -> u32 { return (a != a) | (b != b); });
  define(table, "setp.num" + t, [](T a, T b) -> u32 { return (a == a) & (b == b); });
}

// The hardware's approximations are imitated where they are coarser than the CPU's arithmetic.
inline void define_approximations(Table& table) {
  define(table, "div.approx.f32", [](f32 a, f32 b) -> f32 { return a * (1 / b); });
  define(table, "div.full.f32", [](f32 a, f32 b) -> f32 {
    const f32 scale = std::abs(b) > 0x1p126f ? 0.25f : std::abs(b) < 0x1p-126f ? 0x1p24f : 1;
    return a * scale * (1 / (b * scale));
  });
  define(table, "rcp.approx.f32", [](f32 a) -> f32 { return 1 / a; });
  define(table, "sqrt.approx.f32", [](f32 a) -> f32 { return std::sqrt(a); });
  define(table, "rsqrt.approx.f32", [](f32 a) -> f32 { return 1 / std::sqrt(a); });
  define(table, "rcp.approx.f64.ftz", [](f64 a) -> u64 {  // Only the high word is computed.
    return std::bit_cast<u64>(1 / a) >> 32 << 32;
  });
}

template <class To, class From>
To saturated(From whole) {
  using Limits = std::numeric_limits<To>;
  if (whole != whole) return 0;
  return whole <= From(Limits::min())   ? Limits::min()
         : whole >= From(Limits::max()) ? Limits::max()
                                        : To(whole);
}

template <class To, class From>
void define_conversion(Table& table) {
  const std::string types = suffix<To>() + suffix<From>();
  if constexpr (std::is_floating_point_v<From> && std::is_integral_v<To>) {
    define(table, "cvt.rzi" + types, [](From a) -> To { return saturated<To>(std::trunc(a)); });
  } else {
    define(table, "cvt" + types, [](From a) -> To { return To(a); });
  }
}

template <class... To>
void define_conversions(Table& table) {
  auto from = [&]<class From>(From) { (define_conversion<To, From>(table), ...); };
  (from(To()), ...);
}

// mov also joins two halves into one register, or splits one. ptx.py renames it then.
template <class Whole, class Half>
void define_halves(Table& table) {
  constexpr int kBits = 8 * sizeof(Half);
  define(table, "join" + suffix<Whole>(),
         [](Half low, Half high) -> Whole { return Whole(high) << kBits | low; });
  table["split" + suffix<Whole>()] = {[](const Instruction& instruction, Warp& warp, Lanes active) {
                                        for_each_lane(active, [&](int lane) {
                                          const Whole whole =
                                              warp[instruction.in[0]].get<Whole>(lane);
                                          warp[instruction.out[0]].set(lane, Half(whole));
                                          warp[instruction.out[1]].set(lane, Half(whole >> kBits));
                                        });
                                      },
                                      Flow::kPlain};
}

inline void define_bits(Table& table) {
  define(table, "mov.pred", [](u32 a) -> u32 { return a & 1; });
  define(table, "not.pred", [](u32 a) -> u32 { return ~a & 1; });
  define(table, "and.pred", [](u32 a, u32 b) -> u32 { return a & b & 1; });
  define(table, "or.pred", [](u32 a, u32 b) -> u32 { return (a | b) & 1; });
  define(table, "xor.pred", [](u32 a, u32 b) -> u32 { return (a ^ b) & 1; });
  define(table, "popc.u32", [](u32 a) -> u32 { return std::popcount(a); });
  define(table, "clz.u32", [](u32 a) -> u32 { return std::countl_zero(a); });
  // Each hexadecimal digit of the choice picks a byte, or with its top bit that byte's sign.
  define(table, "prmt.u32", [](u32 low, u32 high, u32 choice) -> u32 {
    u32 result = 0;
    for (int k = 0; k < 4; ++k, choice >>= 4) {
      const s8 byte = s8((u64(high) << 32 | low) >> 8 * (choice & 7));
      result |= u32(u8(choice & 8 ? byte >> 7 : byte)) << 8 * k;
    }
    return result;
  });
  define_halves<u32, u16>(table);
  define_halves<u64, u32>(table);
}

inline void define_arithmetic(Table& table) {
  define_integer<s16, s32>(table);
  define_integer<u16, u32>(table);
  define_integer<s32, s64>(table);
  define_integer<u32, u64>(table);
  define_integer<s64, __int128>(table);
  define_integer<u64, unsigned __int128>(table);
  define_float<f32>(table);
  define_float<f64>(table);
  define_approximations(table);
  define_conversions<s8, u8, s16, u16, s32, u32, s64, u64, f32, f64>(table);
  define_bits(table);
}
