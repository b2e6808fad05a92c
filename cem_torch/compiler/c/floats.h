/* The functions of one floating-point precision, accurate to a few units in the last place.
 *
 * Each reduces its argument and sums a Taylor series. Arguments that are too large for the
 * reduction go to libm, a lane at a time. NaN and infinity come out as they do in torch.
 */

#define LIBM(name) BY_PRECISION(name##f, name)
#define MANTISSA BY_PRECISION(23, 52)
#define BIAS BY_PRECISION(127, 1023)
#define NO_FRACTION ((FLOAT)BY_PRECISION(0x1p23, 0x1p52))
#define ROUNDER                                                                                    \
    (NO_FRACTION * (FLOAT)1.5) /* adding it leaves the nearest integer in the low bits */
#define PI ((FLOAT)3.14159265358979323846)
#define LN2 ((FLOAT)0.69314718055994531)
#define LN2_HIGH ((FLOAT)BY_PRECISION(0x1.63p-1, 0x1.62e42feep-1))
#define LN2_LOW ((FLOAT)BY_PRECISION(-2.12194440054690583e-4, 1.90821492927058770e-10))

INLINE FLOATS NAMED(splat)(FLOAT x) { return x - (FLOATS){0}; }

/* By bits: GCC can take minutes to simplify sums of blends of constants. */
INLINE FLOATS NAMED(where)(mask m, FLOATS yes, FLOATS no) {
    BITS bits = __builtin_convertvector(m, BITS);
    return (FLOATS)((bits & (BITS)yes) | (~bits & (BITS)no));
}

#define SPLAT(x) NAMED(splat)((FLOAT)(x))
#define WHERE(condition, yes, no) NAMED(where)(HOLDS(condition), yes, no)
#define SIGN_BIT ((BITS)SPLAT(-0.0))

INLINE FLOATS NAMED(abs)(FLOATS x) { return (FLOATS)((BITS)x & ~SIGN_BIT); }

INLINE FLOATS NAMED(copysign)(FLOATS x, FLOATS sign) {
    return (FLOATS)((BITS)NAMED(abs)(x) | ((BITS)sign & SIGN_BIT));
}

/* at_least and at_most keep a NaN in x, and ignore one in the bound. */
#ifdef AVX
INLINE FLOATS NAMED(at_least)(FLOATS x, FLOATS bound) { return AVX(max)(bound, x); }
INLINE FLOATS NAMED(at_most)(FLOATS x, FLOATS bound) { return AVX(min)(bound, x); }
INLINE FLOATS NAMED(sqrt)(FLOATS x) { return AVX(sqrt)(x); }
#if LANES * BY_PRECISION(4, 8) == 64
INLINE FLOATS NAMED(round)(FLOATS x) { return AVX(roundscale)(x, TO_NEAREST); }
INLINE FLOATS NAMED(floor)(FLOATS x) { return AVX(roundscale)(x, DOWNWARD); }
#else
INLINE FLOATS NAMED(round)(FLOATS x) { return AVX(round)(x, TO_NEAREST); }
INLINE FLOATS NAMED(floor)(FLOATS x) { return AVX(round)(x, DOWNWARD); }
#endif
#else
INLINE FLOATS NAMED(at_least)(FLOATS x, FLOATS bound) { return WHERE(bound > x, bound, x); }
INLINE FLOATS NAMED(at_most)(FLOATS x, FLOATS bound) { return WHERE(bound < x, bound, x); }

INLINE FLOATS NAMED(sqrt)(FLOATS x) {
    EACH(l, LANES) x[l] = LIBM(sqrt)(x[l]);
    return x;
}

INLINE FLOATS NAMED(round)(FLOATS x) {
    FLOATS size = NAMED(abs)(x);
    return WHERE(size < NO_FRACTION, NAMED(copysign)(size + NO_FRACTION - NO_FRACTION, x), x);
}

INLINE FLOATS NAMED(floor)(FLOATS x) {
    FLOATS nearest = NAMED(round)(x);
    return WHERE(nearest > x, nearest - 1, nearest);
}
#endif

/* These two keep a NaN in either. */
INLINE FLOATS NAMED(larger)(FLOATS a, FLOATS b) { return WHERE(b == b, NAMED(at_least)(a, b), b); }
INLINE FLOATS NAMED(smaller)(FLOATS a, FLOATS b) { return WHERE(b == b, NAMED(at_most)(a, b), b); }

/* Toward zero. What does not fit, NaN included, becomes the least integer. */
INLINE i64 NAMED(whole)(FLOATS x) {
    FLOATS size = NAMED(abs)(x);
    i64 whole = {0};
    if (!RARELY(any(~HOLDS(size < (FLOAT)0x1p31))))
        return __builtin_convertvector(__builtin_convertvector(x, i32), i64);
    EACH(l, LANES) whole[l] = size[l] < (FLOAT)0x1p63 ? (int64_t)x[l] : INT64_MIN;
    return whole;
}

/* The nearest of `size` places to a whole number, and the first for NaN. */
INLINE i32 NAMED(cell)(FLOATS x, int32_t size) {
    FLOATS inside = NAMED(at_most)(NAMED(at_least)(SPLAT(0), x), SPLAT(0x1p30));
    i32 place = __builtin_convertvector(inside, i32), excess = size - 1 - place;
    return place + (excess & (excess >> 31));
}

/* `result`, with libm's answer in the lanes where `m` holds. */
CALLED FLOATS NAMED(mended)(mask m, FLOATS result, FLOAT (*function)(FLOAT), FLOATS x) {
    EACH(l, LANES)
        if (m[l]) result[l] = function(x[l]);
    return result;
}

CALLED FLOATS NAMED(mended2)(mask m, FLOATS result, FLOAT (*function)(FLOAT, FLOAT), FLOATS x,
                             FLOATS y) {
    EACH(l, LANES)
        if (m[l]) result[l] = function(x[l], y[l]);
    return result;
}

#define BY_LIBM(name)                                                                              \
    INLINE FLOATS NAMED(name)(FLOATS x) {                                                          \
        return NAMED(mended)(splat_bool(true), x, LIBM(name), x);                                  \
    }
BY_LIBM(asinh)
BY_LIBM(acosh)
BY_LIBM(atanh)
BY_LIBM(erfc)

/* The sum of x^i / (first + step i)! over the first terms. */
INLINE FLOATS NAMED(factorial_series)(FLOATS x, int first, int step, int terms) {
    static const double factorials[] = {1,
                                        1,
                                        2,
                                        6,
                                        24,
                                        120,
                                        720,
                                        5040,
                                        40320,
                                        362880,
                                        3628800,
                                        39916800,
                                        479001600,
                                        6227020800.0,
                                        87178291200.0,
                                        1307674368000.0,
                                        20922789888000.0,
                                        355687428096000.0};
    FLOATS sum = SPLAT(1 / factorials[first + step * (terms - 1)]);
    UNROLLED for (int i = terms - 2; i >= 0; i--)
        sum = sum * x + (FLOAT)(1 / factorials[first + step * i]);
    return sum;
}

/* The sum of x^i / (2 i + 3) over the first terms. */
INLINE FLOATS NAMED(odd_series)(FLOATS x, int terms) {
    FLOATS sum = SPLAT(1.0 / (2 * terms + 1));
    UNROLLED for (int i = terms - 2; i >= 0; i--)
        sum = sum * x + (FLOAT)(1.0 / (2 * i + 3));
    return sum;
}

/* sin(x + quarters pi / 2). The first two parts of pi / 2 are short, so their products are exact.
 */
INLINE FLOATS NAMED(turned_sine)(FLOATS x, unsigned quarters) {
    FLOATS rounded = x * (2 / PI) + ROUNDER, turns = rounded - ROUNDER;
    FLOATS r = x - turns * (FLOAT)BY_PRECISION(0x1.92p0, 0x1.921fb544p0);
    r -= turns * (FLOAT)BY_PRECISION(0x1.fb4p-12, 0x1.0b4611a6p-34);
    r -= turns * (FLOAT)BY_PRECISION(7.54978995489188216e-8, 2.02226624879595063e-21);
    FLOATS q = -r * r;
    FLOATS sine = r + r * q * NAMED(factorial_series)(q, 3, 2, BY_PRECISION(4, 8));
    FLOATS cosine = NAMED(factorial_series)(q, 0, 2, BY_PRECISION(5, 9));
    BITS quadrant = (BITS)rounded + quarters;
    FLOATS result = WHERE(-(quadrant & 1), cosine, sine);
    result = (FLOATS)((BITS)result ^ ((quadrant & 2) << BY_PRECISION(30, 62)));
    mask is_far = HOLDS(NAMED(abs)(x) > (FLOAT)BY_PRECISION(8192, 1e6));
    if (RARELY(any(is_far)))
        return NAMED(mended)(is_far, result, quarters ? LIBM(cos) : LIBM(sin), x);
    return result;
}

FUNCTION FLOATS NAMED(sin)(FLOATS x) { return NAMED(turned_sine)(x, 0); }
FUNCTION FLOATS NAMED(cos)(FLOATS x) { return NAMED(turned_sine)(x, 1); }

/* Of a whole number whose power is a normal float. */
INLINE FLOATS NAMED(two_to)(FLOATS whole) {
    return (FLOATS)((BITS)(whole + (ROUNDER + BIAS)) << MANTISSA);
}

/* e^x is 2^doublings (1 + the result). */
INLINE FLOATS NAMED(exp_rest)(FLOATS x, FLOATS *doublings) {
    *doublings = x * (FLOAT)1.44269504088896341 + ROUNDER - ROUNDER;
    FLOATS r = x - *doublings * LN2_HIGH - *doublings * LN2_LOW;
    return r + r * r * NAMED(factorial_series)(r, 2, 1, BY_PRECISION(6, 12));
}

#define SAFE_EXPONENT ((FLOAT)BY_PRECISION(87, 708))

/* For arguments within SAFE_EXPONENT of 0. */
INLINE FLOATS NAMED(safe_exp)(FLOATS x) {
    FLOATS doublings, rest = NAMED(exp_rest)(x, &doublings), scale = NAMED(two_to)(doublings);
    return scale * rest + scale;
}

INLINE FLOATS NAMED(safe_expm1)(FLOATS x) {
    FLOATS doublings, rest = NAMED(exp_rest)(x, &doublings), scale = NAMED(two_to)(doublings);
    return scale * rest + (scale - 1);
}

/* What is left of a large exponent goes into a second factor, which overflows or vanishes. */
CALLED FLOATS NAMED(extreme_exp)(FLOATS x) {
    FLOATS low = SPLAT(-SAFE_EXPONENT), high = SPLAT(SAFE_EXPONENT);
    FLOATS inner = NAMED(at_most)(NAMED(at_least)(x, low), high);
    FLOATS outer = NAMED(at_most)(NAMED(at_least)(x - inner, low), high);
    return NAMED(safe_exp)(inner) * NAMED(safe_exp)(outer);
}

FUNCTION FLOATS NAMED(exp)(FLOATS x) {
    if (RARELY(any(HOLDS(NAMED(abs)(x) > SAFE_EXPONENT)))) return NAMED(extreme_exp)(x);
    return NAMED(safe_exp)(x);
}

/* x / (1 + e^-y). A network spends half its time here, so there is no branch, and the even and the
 * odd terms are summed side by side. The largest exponent makes the power of two infinite. */
FUNCTION FLOATS NAMED(gated)(FLOATS x, FLOATS y) {
    FLOATS r = NAMED(at_most)(NAMED(at_least)(y, SPLAT(-(BIAS + 1) * LN2)), SPLAT(SAFE_EXPONENT));
    FLOATS rounded = (ROUNDER + BIAS) - r * (1 / LN2);
    r += (rounded - (ROUNDER + BIAS)) * LN2;
    FLOATS even = NAMED(factorial_series)(r * r, 0, 2, BY_PRECISION(4, 7));
    FLOATS odd = NAMED(factorial_series)(r * r, 1, 2, BY_PRECISION(3, 7));
    return x / ((FLOATS)((BITS)rounded << MANTISSA) * (even - r * odd) + 1);
}

FUNCTION FLOATS NAMED(expm1)(FLOATS x) {
    mask is_far = HOLDS(NAMED(abs)(x) > SAFE_EXPONENT);
    FLOATS result = NAMED(safe_expm1)(x);
    return RARELY(any(is_far)) ? NAMED(where)(is_far, NAMED(extreme_exp)(x) - 1, result) : result;
}

FUNCTION FLOATS NAMED(tanh)(FLOATS x) {
    FLOATS grown = NAMED(safe_expm1)(2 * NAMED(at_most)(NAMED(abs)(x), SPLAT(20)));
    return NAMED(copysign)(grown / (grown + 2), x);
}

FUNCTION FLOATS NAMED(sinh)(FLOATS x) {
    FLOATS grown = NAMED(expm1)(NAMED(abs)(x));
    return NAMED(copysign)((grown + 1 / (1 + 1 / grown)) / 2, x);
}

FUNCTION FLOATS NAMED(cosh)(FLOATS x) {
    FLOATS grown = NAMED(exp)(NAMED(abs)(x));
    return (grown + 1 / grown) / 2;
}

/* Of a positive, normal float, which is 2^exponent m with m within a factor sqrt(2) of 1. */
INLINE FLOATS NAMED(safe_log)(FLOATS x) {
    BITS lowest = (BITS)SPLAT(0.70710678118654752), bits = (BITS)x + ((BITS)SPLAT(1) - lowest);
    FLOATS exponent =
        (FLOATS)((bits >> MANTISSA) | (BITS)SPLAT(NO_FRACTION)) - (NO_FRACTION + BIAS);
    FLOATS m = (FLOATS)((bits & ~(BITS)SPLAT(-INFINITY)) + lowest), s = (m - 1) / (m + 1),
           q = s * s;
    FLOATS of_m = (s + s) + (s + s) * q * NAMED(odd_series)(q, BY_PRECISION(4, 10));
    return exponent * LN2_HIGH + (of_m + exponent * LN2_LOW);
}

INLINE mask NAMED(is_positive_normal)(FLOATS x) {
    return HOLDS(x >= BY_PRECISION(FLT_MIN, DBL_MIN)) & HOLDS(x < INFINITY);
}

FUNCTION FLOATS NAMED(log)(FLOATS x) {
    mask is_special = ~NAMED(is_positive_normal)(x);
    FLOATS result = NAMED(safe_log)(x);
    return RARELY(any(is_special)) ? NAMED(mended)(is_special, result, LIBM(log), x) : result;
}

/* A result that should be whole is exact, so that it can be rounded. */
INLINE FLOATS NAMED(in_base)(FLOATS x, FLOAT per_e, FLOAT (*exact)(FLOAT)) {
    FLOATS result = NAMED(log)(x) * per_e;
    mask is_near = HOLDS(NAMED(abs)(result - NAMED(round)(result)) < (FLOAT)1e-4);
    return RARELY(any(is_near)) ? NAMED(mended)(is_near, result, exact, x) : result;
}

FUNCTION FLOATS NAMED(log2)(FLOATS x) {
    return NAMED(in_base)(x, (FLOAT)1.44269504088896341, LIBM(log2));
}

FUNCTION FLOATS NAMED(log10)(FLOATS x) {
    return NAMED(in_base)(x, (FLOAT)0.43429448190325183, LIBM(log10));
}

FUNCTION FLOATS NAMED(exp2)(FLOATS x) {
    FLOATS whole = NAMED(round)(x), rest = (x - whole) * LN2;
    FLOATS result = NAMED(safe_exp)(rest) * NAMED(two_to)(whole);
    mask is_far = ~HOLDS(NAMED(abs)(x) < BIAS - 2);
    return RARELY(any(is_far)) ? NAMED(mended)(is_far, result, LIBM(exp2), x) : result;
}

/* The squares may overflow or vanish where the result does not. */
INLINE FLOATS NAMED(hypot)(FLOATS a, FLOATS b) {
    FLOATS squares = a * a + b * b, result = NAMED(sqrt)(squares);
    mask is_special = ~(NAMED(is_positive_normal)(squares) | (HOLDS(a == 0) & HOLDS(b == 0)));
    return RARELY(any(is_special)) ? NAMED(mended2)(is_special, result, LIBM(hypot), a, b) : result;
}

/* The second term gives back what the sum lost to rounding. */
FUNCTION FLOATS NAMED(log1p)(FLOATS x) {
    FLOATS sum = 1 + x, result = NAMED(safe_log)(sum) + (x - (sum - 1)) / sum;
    mask is_special = ~NAMED(is_positive_normal)(sum);
    return RARELY(any(is_special)) ? NAMED(mended)(is_special, result, LIBM(log1p), x) : result;
}

/* The error grows with the exponent, so a large one is left to libm. */
FUNCTION FLOATS NAMED(pow)(FLOATS x, FLOATS y) {
    FLOATS exponent = y * NAMED(safe_log)(x);
    mask is_zero = HOLDS((BITS)x == 0) & HOLDS(y > 0);
    mask is_special =
        ~(is_zero | (NAMED(is_positive_normal)(x) & HOLDS(NAMED(abs)(exponent) < 32)));
    FLOATS result = NAMED(where)(is_zero, x, NAMED(safe_exp)(exponent));
    return RARELY(any(is_special)) ? NAMED(mended2)(is_special, result, LIBM(pow), x, y) : result;
}

FUNCTION FLOATS NAMED(atan2)(FLOATS y, FLOATS x) {
    FLOATS across = NAMED(abs)(x), up = NAMED(abs)(y);
    mask is_steep = HOLDS(up > across);
    FLOATS near = NAMED(where)(is_steep, across, up), far = NAMED(where)(is_steep, up, across);
    mask is_diagonal = HOLDS(near > far * (FLOAT)0.41421356237309505); /* tan(pi / 8) */
    FLOATS t =
        NAMED(where)(is_diagonal, near - far, near) / NAMED(where)(is_diagonal, near + far, far);
    FLOATS q = -t * t,
           angle = WHERE(far == 0, near, t + t * q * NAMED(odd_series)(q, BY_PRECISION(8, 20)));
    angle = NAMED(where)(is_diagonal, angle + PI / 4, angle);
    angle = NAMED(where)(is_steep, PI / 2 - angle, angle);
    angle = NAMED(copysign)(WHERE(NAMED(copysign)(SPLAT(1), x) < 0, PI - angle, angle), y);
    mask is_special = HOLDS(across + up == INFINITY);
    return RARELY(any(is_special)) ? NAMED(mended2)(is_special, angle, LIBM(atan2), y, x) : angle;
}

/* In single precision: a series near 0, and else Abramowitz and Stegun's formula 7.1.26. */
FUNCTION FLOATS NAMED(erf)(FLOATS x) {
    if (sizeof(FLOAT) == 8) return NAMED(mended)(splat_bool(true), x, LIBM(erf), x);
    FLOATS size = NAMED(at_most)(NAMED(abs)(x), SPLAT(6)), q = -size * size;
    FLOATS t = 1 / (1 + 0.3275911f * size);
    FLOATS tail = 0.254829592f +
                  t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f)));
    FLOATS series =
        1 + q * (1.0f / 3 + q * (1.0f / 10 + q * (1.0f / 42 + q * (1.0f / 216 + q / 1320))));
    FLOATS far = 1 - t * tail * NAMED(safe_exp)(q);
    return NAMED(copysign)(WHERE(size < 0.5f, 1.12837916709551257f * size * series, far), x);
}

/* With the sign of a. */
INLINE FLOATS NAMED(fmod)(FLOATS a, FLOATS b) {
    FLOATS size = NAMED(abs)(a), period = NAMED(abs)(b), times = NAMED(floor)(size / period);
    FLOATS rest = size - times * period;
    rest = NAMED(copysign)(WHERE(rest < 0, rest + period, rest), a);
    mask is_far = HOLDS(times > (FLOAT)BY_PRECISION(1e3, 1e6)) | HOLDS(period == INFINITY);
    return RARELY(any(is_far)) ? NAMED(mended2)(is_far, rest, LIBM(fmod), a, b) : rest;
}

/* With the sign of b. */
INLINE FLOATS NAMED(remainder)(FLOATS a, FLOATS b) {
    FLOATS times = NAMED(floor)(a / b), rest = a - times * b;
    mask is_plain = HOLDS(NAMED(abs)(times) < (FLOAT)BY_PRECISION(1e3, 1e6)) & HOLDS(rest * b > 0) &
                    HOLDS(NAMED(abs)(rest) < NAMED(abs)(b));
    if (!RARELY(any(~is_plain))) return rest;
    FLOATS toward_zero = NAMED(fmod)(a, b), sign = NAMED(copysign)(SPLAT(1), b);
    toward_zero = WHERE(toward_zero * sign < 0, toward_zero + b, toward_zero);
    return NAMED(where)(is_plain, rest, toward_zero);
}

#include "matrices.h"

#undef AVX
#undef BITS
#undef BY_PRECISION
#undef FLOAT
#undef FLOATS
#undef NAMED
