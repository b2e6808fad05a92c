/* Values that hold one number for each of LANES rows, as vectors of GCC and Clang. */

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error                                                                                             \
    "This code relies on NaN, infinity and exact rounding: build it without -ffast-math, -Ofast, \
-ffinite-math-only or -fassociative-math."
#endif

/* Wide vectors pass only between the static functions of this file, so their ABI is no matter. */
#pragma GCC diagnostic ignored "-Wpsabi"
/* GCC sizes array parameters in code that settings have switched off. */
#if !defined(__clang__) && __GNUC__ >= 11
#pragma GCC diagnostic ignored "-Wstringop-overflow"
#pragma GCC diagnostic ignored "-Wstringop-overread"
#endif

/* GCC takes as long to read this header as to build a small model, so AVX2 does without it. */
#if defined(__AVX512DQ__) || (defined(__AVX2__) && defined(__clang__))
#include <immintrin.h>
#define AVX_256(name, type) _mm256_##name##_##type
#define SIGNS_256 _mm256_movemask_ps
#else
#define AVX_256(name, type) __builtin_ia32_##name##type##256
#define SIGNS_256 __builtin_ia32_movmskps256
#endif

#ifndef VECTOR_BYTES
#if defined(__AVX512DQ__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
/* With a stated alignment, so that a struct has the same size on every processor. */
#define VECTOR(type)                                                                               \
    type __attribute__((vector_size(LANES * sizeof(type)),                                         \
                        aligned(sizeof(type) < REAL_BYTES ? VECTOR_BYTES / 2 : VECTOR_BYTES)))
#define EACH(i, count) for (int i = 0; i < (int)(count); i++)
#define UNROLLED _Pragma("GCC unroll 24")
#define INLINE static inline __attribute__((always_inline, unused))
#define CALLED static __attribute__((noinline, unused))
#define RARELY(condition) __builtin_expect(condition, 0)

/* A model with many sines and the like calls them, so that it still builds quickly. */
#if INLINES_FUNCTIONS
#define FUNCTION INLINE
#else
#define FUNCTION CALLED
#endif

typedef VECTOR(float) f32;
typedef VECTOR(double) f64;
typedef VECTOR(int32_t) i32;
typedef VECTOR(int64_t) i64;
typedef VECTOR(uint32_t) u32;
typedef VECTOR(uint64_t) u64;

/* The precision that REAL_BYTES names. A mask has all bits set in the lanes where it holds. */
#if REAL_BYTES == 4
typedef float real;
typedef f32 vec;
typedef i32 mask;
#define OF_REAL(name) name##_f32
#define OF_LIBM(name) name##f
#define TINY FLT_MIN
#define EPSILON FLT_EPSILON
#else
typedef double real;
typedef f64 vec;
typedef i64 mask;
#define OF_REAL(name) name##_f64
#define OF_LIBM(name) name
#define TINY DBL_MIN
#define EPSILON DBL_EPSILON
#endif

#define HOLDS(comparison) __builtin_convertvector(comparison, mask)

INLINE mask splat_bool(bool x) { return (mask){0} - (x ? 1 : 0); }
INLINE mask where_bool(mask m, mask yes, mask no) { return (m & yes) | (~m & no); }

INLINE bool any(mask m) {
#if defined(__AVX512DQ__) && VECTOR_BYTES == 64
    return _mm512_movepi32_mask((__m512i)m) != 0;
#elif defined(__AVX2__) && VECTOR_BYTES == 32
    return SIGNS_256((float __attribute__((vector_size(32))))m) != 0;
#else
    uint64_t words[VECTOR_BYTES / 8], bits = 0;
    memcpy(words, &m, sizeof words);
    EACH(i, VECTOR_BYTES / 8) bits |= words[i];
    return bits != 0;
#endif
}

/* Integers wrap around, and a division by zero gives 0. */

INLINE i64 splat_i64(int64_t x) { return (i64){0} + x; }
INLINE i64 add_i64(i64 a, i64 b) { return (i64)((u64)a + (u64)b); }
INLINE i64 sub_i64(i64 a, i64 b) { return (i64)((u64)a - (u64)b); }
INLINE i64 mul_i64(i64 a, i64 b) { return (i64)((u64)a * (u64)b); }
INLINE i64 neg_i64(i64 x) { return (i64)(-(u64)x); }
INLINE i64 wrap_i64(i64 x, i64 least, i64 span) { return (sub_i64(x, least) & span) + least; }

INLINE i64 where_i64(mask m, i64 yes, i64 no) {
    i64 bits = __builtin_convertvector(m, i64);
    return (bits & yes) | (~bits & no);
}

/* By its sign bit, since compilers take comparisons of wide vectors apart. */
INLINE mask is_negative(i64 x) { return HOLDS(-((u64)x >> 63)); }
INLINE mask eq_i64(i64 a, i64 b) { return ~is_negative((a ^ b) | neg_i64(a ^ b)); }
INLINE mask lt_i64(i64 a, i64 b) { return is_negative((a & ~b) | (~(a ^ b) & sub_i64(a, b))); }
INLINE mask le_i64(i64 a, i64 b) { return ~lt_i64(b, a); }

INLINE i64 div_i64(i64 a, i64 b) {
    EACH(l, LANES) a[l] = b[l] == 0 ? 0 : b[l] == -1 ? (int64_t)(-(uint64_t)a[l]) : a[l] / b[l];
    return a;
}

INLINE i64 fmod_i64(i64 a, i64 b) {
    EACH(l, LANES) a[l] = b[l] == 0 || b[l] == -1 ? 0 : a[l] % b[l];
    return a;
}

INLINE i64 remainder_i64(i64 a, i64 b) {
    i64 rest = fmod_i64(a, b);
    return where_i64(is_negative(rest ^ b) & ~eq_i64(rest, splat_i64(0)), add_i64(rest, b), rest);
}

/* An index as Python reads it. One that is out of range becomes 0, and is noted in `outside`. */
INLINE i32 index_into(i64 index, int64_t size, mask *outside) {
    mask is_outside =
        is_negative(add_i64(index, splat_i64(size)) | sub_i64(splat_i64(size - 1), index));
    i32 place = __builtin_convertvector(index, i32) & ~__builtin_convertvector(is_outside, i32);
    *outside |= is_outside;
    return place + ((place >> 31) & (int32_t)size);
}

#define GATHER(type, vector)                                                                       \
    CALLED vector gather_##type(const type *from, i32 places) {                                    \
        vector values = {0};                                                                       \
        UNROLLED EACH(l, LANES)                                                                    \
            values[l] = from[places[l]];                                                           \
        return values;                                                                             \
    }
GATHER(float, f32)
GATHER(double, f64)
GATHER(int64_t, i64)
GATHER(int32_t, i32)
GATHER(int16_t, i32)
GATHER(int8_t, i32)
GATHER(uint8_t, i32)

enum { TO_NEAREST = 4, DOWNWARD = 1 }; /* AVX's _MM_FROUND_RINT and _MM_FROUND_FLOOR */

#define FLOAT float
#define FLOATS f32
#define BITS u32
#define NAMED(name) name##_f32
#define BY_PRECISION(single, double_) single
#if defined(__AVX512DQ__) && LANES == 16
#define AVX(name) _mm512_##name##_ps
#elif defined(__AVX2__) && LANES == 8
#define AVX(name) AVX_256(name, ps)
#endif
#include "floats.h"

#define FLOAT double
#define FLOATS f64
#define BITS u64
#define NAMED(name) name##_f64
#define BY_PRECISION(single, double_) double_
#if defined(__AVX512DQ__) && LANES == 8
#define AVX(name) _mm512_##name##_pd
#elif defined(__AVX2__) && LANES == 4
#define AVX(name) AVX_256(name, pd)
#endif
#include "floats.h"

#define splat OF_REAL(splat)
#define where OF_REAL(where)
#define at_least OF_REAL(at_least)
#define at_most OF_REAL(at_most)

INLINE vec clip(vec x, vec low, vec high) { return at_most(at_least(x, low), high); }
INLINE mask is_finite(vec x) { return HOLDS(OF_REAL(abs)(x) < INFINITY); }
INLINE real clamp(real x, real low, real high) { return x < low ? low : x > high ? high : x; }
INLINE int least_of(int a, int b) { return a < b ? a : b; }

/* Exact at both ends. */
INLINE real blend(real from, real to, real weight) {
    return weight < (real)0.5 ? from + weight * (to - from) : to - (to - from) * (1 - weight);
}

INLINE vec load(const real *from) {
    vec x;
    memcpy(&x, from, sizeof x);
    return x;
}

/* Up to LANES of them. */
INLINE void store(real *to, vec x, int count) {
    if (count >= LANES) memcpy(to, &x, sizeof x);
    else
        EACH(l, count) to[l] = x[l];
}

INLINE real sum_of(vec x) {
    real parts[LANES];
    memcpy(parts, &x, sizeof x);
    UNROLLED for (int half = LANES / 2; half > 0; half /= 2) UNROLLED
        EACH(l, half) parts[l] += parts[half + l];
    return parts[0];
}
