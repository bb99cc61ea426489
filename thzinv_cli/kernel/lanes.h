/* Arithmetic on several shots at once. A `V` holds one number for each, so the code reads as that of a single shot.
 *
 * A lane's result never depends on its neighbours'. The functions are good to a few units of single precision.
 */
#pragma once
#include <stdint.h>

/* Only Clang, which is Zig's compiler too, makes good code of vectors that take several registers. */
#if !defined(__clang__) || !defined(__AVX2__)
#define LANES 8
#elif defined(LONG_CHAINS)
#define LANES 32
#else
#define LANES 16
#endif
#define INLINE static inline __attribute__((always_inline, unused))
#define PI 3.14159265f
#define LN2 0.69314718f
#define ROOT2 1.41421356f
#define EACH(i, n) for (Count i = 0; i < (n); i++)

typedef int64_t Count;
typedef float V __attribute__((vector_size(4 * LANES)));
/* What a comparison gives: all bits set where it holds. */
typedef int32_t Mask __attribute__((vector_size(4 * LANES)));

INLINE V all(float value) { return value - (V){0}; }
INLINE V pick(Mask where, V yes, V no) { return (V)((where & (Mask)yes) | (~where & (Mask)no)); }
INLINE V magnitude(V x) { return (V)((Mask)x & INT32_MAX); }
/* These three keep a NaN in `x`. */
INLINE V at_least(V x, V limit) { return pick(x < limit, limit, x); }
INLINE V at_most(V x, V limit) { return pick(x > limit, limit, x); }
INLINE V clip(V x, float low, float high) { return at_most(at_least(x, all(low)), all(high)); }
/* This keeps a NaN in either. */
INLINE V larger(V a, V b) { return pick(b != b, b, at_least(a, b)); }

INLINE int any(Mask where) {
    int32_t found = 0;
    EACH(lane, LANES) found |= where[lane];
    return found != 0;
}

/* Below 2²², adding and taking off 1.5 · 2²³ leaves the nearest whole number. */
INLINE V nearest(V x) { return (x + 12582912.f) - 12582912.f; }

INLINE V root(V x) {
#if __has_builtin(__builtin_elementwise_sqrt)
    return __builtin_elementwise_sqrt(x);
#else
    EACH(lane, LANES) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
#endif
}

/* For |x| < 87: a power of two, times Taylor's series for the rest. */
INLINE V exponential(V x) {
    V whole = nearest(x * (1 / LN2)), r = x - whole * LN2;
    V sum = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
    return sum * (V)((__builtin_convertvector(pick(x == x, whole, all(0)), Mask) + 127) << 23);
}

/* The binary exponent, plus the series of 2 artanh for the rest, which lies between √½ and √2. NaN unless x > 0. */
INLINE V logarithm(V x) {
    Mask exponent = ((Mask)magnitude(x) - (Mask)all(1 / ROOT2)) >> 23;
    V rest = (V)((Mask)magnitude(x) - exponent * (1 << 23)), t = (rest - 1) / (rest + 1), s = t * t;
    V series = t * (2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7))));
    return pick(x > 0, __builtin_convertvector(exponent, V) * LN2 + series, all(__builtin_nanf("")));
}

/* The angle of (x, y). It is folded to within π/8 of zero, where the arctangent's series converges quickly. */
INLINE V angle(V y, V x) {
    Mask steep = magnitude(y) > magnitude(x);
    V near = magnitude(pick(steep, x, y)), far = magnitude(pick(steep, y, x));
    Mask diagonal = near > (ROOT2 - 1) * far;
    V t = pick(diagonal, near - far, near) / at_least(pick(diagonal, near + far, far), all(1e-37f)), s = t * t;
    V tail = 1.f / 7 - s * (1.f / 9 - s * (1.f / 11 - s * (1.f / 13 - s * (1.f / 15))));
    V turn = t * (1 - s * (1.f / 3 - s * (1.f / 5 - s * tail))) + pick(diagonal, all(PI / 4), all(0));
    turn = pick(steep, PI / 2 - turn, turn);
    return (V)((Mask)pick(x < 0, PI - turn, turn) | ((Mask)y & INT32_MIN));
}

INLINE V dot(const V *a, const V *b, Count n) {
    V sum = all(0);
    EACH(i, n) sum += a[i] * b[i];
    return sum;
}

INLINE void copy(V *to, const V *from, Count n) { EACH(i, n) to[i] = from[i]; }
